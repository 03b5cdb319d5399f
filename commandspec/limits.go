package commandspec

// Args and their schemas.
const (
	// numberBytes is for one number in args, written out in full. It fits every
	// float64, and keeps exact arithmetic on the number quick.
	numberBytes = 400
	// schemaBytes is for one command's schema, which travels in each hello.
	schemaBytes = 64 << 10
	// schemaNodes counts a schema's parts with every $ref written out, so that
	// an agent's schema cannot make the gateway's check of args slow.
	schemaNodes = 2048
	// compiledSchemas is how many schemas a process keeps ready for use.
	compiledSchemas = 256
)

// Sites and their certificates.
const (
	// sitePathBytes bounds a site's root, well inside what a web server's parser takes.
	sitePathBytes = 1024
)
