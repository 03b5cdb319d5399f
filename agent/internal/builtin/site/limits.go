package site

import "time"

// Changing a site.
const (
	// SiteAnswer is how long a reloaded web server has to answer for a site.
	SiteAnswer = 30 * time.Second
	// SiteUndo is how long undoing a failed change may take. The undo continues after the job's own timeout.
	SiteUndo = time.Minute
)
