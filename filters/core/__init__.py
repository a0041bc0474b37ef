"""What every filter stands on: the chain, above reading config, above a call and its headers."""
