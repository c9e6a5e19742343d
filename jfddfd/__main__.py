"""`python -m jfddfd`."""

from jfddfd._adapters.command_line import main

if __name__ == "__main__":
    main()
