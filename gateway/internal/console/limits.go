package console

import "time"

// The console's pages and forms.
const (
	// ConsoleLink is how long the sign-in link of `yakgate dev` works. It expires because a link
	// that nobody follows stays readable in a terminal or a log.
	ConsoleLink = time.Hour
	// ConsoleStreams is how many live pages one tenant may have open on a gateway.
	// A hidden browser tab does not count.
	ConsoleStreams = 200
	// ConsoleSignInBytes is the largest sign-in form, which is the only form that needs no session.
	ConsoleSignInBytes = 8 << 10
	// ConsoleFormBytes is the largest size of any other form. It has room for the largest args,
	// after they are escaped and encrypted.
	ConsoleFormBytes = 6 << 20
	// ConsoleFormsBytes is the total size of the large forms that one gateway reads or works on for
	// one tenant. It fits ten of the largest.
	ConsoleFormsBytes = 64 << 20
	// ConsoleQueryRows is how many rows of a query's answer a page shows.
	ConsoleQueryRows = 2000
	// ConsoleQueryBytes is the total size of the rows that a page shows of a query's answer.
	ConsoleQueryBytes = 4 << 20
	// ConsoleChainLinks is how many earlier and how many later batches a page shows of a chain of retries.
	// Each takes one call of the API.
	ConsoleChainLinks = 25
	// ConsoleChains is how many retried batches "Needs attention" looks into, to see whether their retries have
	// finished the work. It lists any further ones without looking.
	ConsoleChains = 20
	// ConsoleChainTargets is the most targets of a chain whose late results a page looks for, which reads each
	// target's job. The figures of a larger chain are the outcomes that its batches recorded.
	ConsoleChainTargets = 500
	// ConsoleSearchCalls is how many pages of the fleet one search, or one list of problems, reads.
	// A page may have no match.
	ConsoleSearchCalls = 100
)
