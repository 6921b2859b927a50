import pytest


@pytest.fixture
def fresh_accelerate():
    """Its singletons outlive a Trainer, whose last loader would then end every accumulation."""
    from accelerate.state import AcceleratorState, GradientState

    GradientState._reset_state()
    yield
    AcceleratorState._reset_state(True)
    GradientState._reset_state()
