"""`matchgate loadtest`. Only locust may import `scenario/`: that patches the standard library."""
