"""One step: propose, evaluate, learn. It is offered as an optax transformation, and as ask and tell."""
