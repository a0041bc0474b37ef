import pytest

from filters.ext_proc import conversation


@pytest.fixture
def timers(monkeypatch):
    """The filter's running timers. They fire only when the test says so."""
    running = []

    class ManualTimer:
        def __init__(self, delay, callback):
            self.delay, self.callback = delay, callback
            running.append(self)

        def cancel(self):
            running.remove(self)

        def fire(self):
            running.remove(self)
            self.callback()

    monkeypatch.setattr(conversation, "Timer", ManualTimer)
    return running
