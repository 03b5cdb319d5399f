package commandspec

import "time"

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

// A site's settings.
const (
	// siteBodyBytes is the largest request body that a site takes unless max_body is set. It fits a CMS's themes,
	// videos and database imports.
	siteBodyBytes = 128 << 20
	// siteLargestBodyBytes is the highest max_body. The web server keeps a body on disk while it arrives.
	siteLargestBodyBytes = 64 << 30
	// siteTimeout is how long a site waits for PHP or for its upstream unless timeout_sec is set. It lets a CMS's
	// installer or update finish.
	siteTimeout = 5 * time.Minute
	// siteHeaderBytes is the size of the value of one of a site's headers. Apache's parser takes no longer string.
	siteHeaderBytes = 8000
	// siteHeadersBytes is the size of all of a site's headers. CDNs refuse responses with much more.
	siteHeadersBytes = 32 << 10
	// siteRulePathBytes is the length of a path in redirects or deny. Once it is escaped, it must fit in one word of
	// nginx's configuration, which has 4 KiB.
	siteRulePathBytes = 255
	// siteRedirectBytes is the length of a redirect's target, which is about the most that every client follows.
	siteRedirectBytes = 2048
	// siteRedirectHops is how many of a site's redirects may follow one another. Browsers give up after that many.
	siteRedirectHops = 20
	// sitePasswordBytes is the length of a password in basic_auth. bcrypt takes no more.
	sitePasswordBytes = 72
)
