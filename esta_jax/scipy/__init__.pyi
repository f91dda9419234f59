from .front import state_transition as state_transition
