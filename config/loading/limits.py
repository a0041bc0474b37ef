"""The bounds on a config file."""

MAX_FILE_BYTES = 128 * 1024 * 1024

# Mappings and lists inside one another. One level of a matcher takes five.
MAX_DEPTH = 900

# Keys, scalars, mappings and lists, with aliases expanded.
MAX_VALUES = 10_000_000

# Aliases may add this many values, and so many more for each value that is written out.
FREE_ALIAS_VALUES = 200_000
ALIAS_VALUES_PER_VALUE = 50
# In that count a long scalar is one value for each run of this many characters.
CHARACTERS_PER_VALUE = 32
