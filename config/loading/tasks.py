"""Recursion that uses no stack: a task is a generator that yields the tasks that it would have called."""

from collections.abc import Iterator

Task = Iterator["Task"]


def run(task: Task) -> None:
    stack = [task]
    while stack:
        called = next(stack[-1], None)
        if called is None:
            stack.pop()
        else:
            stack.append(called)
