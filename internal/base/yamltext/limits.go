package yamltext

// YAML, in configurations and in files of settings.
const (
	// YAMLDepth is how deeply values may be nested, with each alias written out. Indenting a text multiplies its
	// size by its depth.
	YAMLDepth = 64
	// YAMLKeyBytes is the length of one key. YAML itself allows 1,024 characters, unless the key is marked with "?".
	YAMLKeyBytes = 4096
	// YAMLAliasValues is how many values all the aliases of one text may stand for. That is room for a block of 100
	// settings that is used 500 times.
	YAMLAliasValues = 128_000
	// YAMLAliasBytes is the size of those values together.
	YAMLAliasBytes = 4 << 20
	// YAMLTagDirectives is how many %TAG lines one text may have. The parser compares each with all the others.
	YAMLTagDirectives = 64
	// YAMLTagDirectiveBytes is the length of such a line. The parser copies it for each value that uses it.
	YAMLTagDirectiveBytes = 128
)
