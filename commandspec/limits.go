package commandspec

// A command's args and its schema.
const (
	// numberBytes is the length of one number in args, written out in full. It fits every float64, and keeps exact
	// arithmetic on the number fast.
	numberBytes = 400
	// schemaBytes is the size of one command's schema. An agent sends its schemas in each hello.
	schemaBytes = 64 << 10
	// schemaNodes is how many subschemas a schema may have with every $ref expanded, so that an agent's schema
	// cannot make the gateway's check of args slow.
	schemaNodes = 2048
	// compiledSchemas is how many compiled schemas a process caches.
	compiledSchemas = 256
	// wordBytes is the size of one argument or environment variable of a program. Linux allows 128 KiB.
	wordBytes = 127 << 10
	// sitePathBytes is the length of a site's root path. It is well below what a web server's parser accepts.
	sitePathBytes = 1024
)
