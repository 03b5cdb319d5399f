package site

import "time"

// Changing a site.
const (
	// SiteAnswer is how long a reloaded web server has to answer for a site.
	SiteAnswer = 30 * time.Second
	// SiteUndo is how long undoing a failed change may take. The undo continues after the job's own timeout.
	SiteUndo = time.Minute
	// SiteIncludeBytes is the size of a site's include file, which each change of the site reads.
	SiteIncludeBytes = 16 << 20
	// SitePasswordCost is the bcrypt cost of a password in basic_auth, which is a few milliseconds. The web server
	// checks the password at every request, and an nginx worker serves no other site meanwhile.
	SitePasswordCost = 6
)
