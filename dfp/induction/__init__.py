"""The parts of backward induction on fitted functions of the state.

The backward method solves with them, and the verifier finds values and defects with them.
"""
