"""The final check. It decides `success` from what it measures at the answer, whichever solver found that."""
