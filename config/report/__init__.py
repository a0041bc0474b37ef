"""What a config says and would do: explanations, dumps and supported fields."""
