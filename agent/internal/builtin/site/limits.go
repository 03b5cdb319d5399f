package site

import "time"

// Sites and their certificates.
const (
	// SiteAnswer is how long a reloaded web server has to answer for a site.
	SiteAnswer = 30 * time.Second
	// SiteUndo is how long putting things back may take once a job has ended.
	SiteUndo = time.Minute
)
