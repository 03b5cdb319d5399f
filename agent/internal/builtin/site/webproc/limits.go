package webproc

// Quoting a web server.
const (
	// ErrorLogLines is how many lines of a web server's error log the error of a failed reload quotes.
	ErrorLogLines = 6
	// ErrorLogLineBytes is how much of each of those lines is quoted. It holds a message with a long path.
	ErrorLogLineBytes = 512
	// ErrorLogBytes is how much of an error log is read at a time. It keeps a flood of visitors' errors from delaying
	// a change.
	ErrorLogBytes = 4 << 20
)
