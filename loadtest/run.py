"""`matchgate loadtest`, for a clone."""

from proxy.cli.loadtest import command

if __name__ == "__main__":
    command()
