package limits

import "time"

// Sites and their certificates.
const (
	// SiteNames is for one site or one certificate. Public CAs stop at 100.
	SiteNames = 100
	// SitePathBytes bounds a site's root, well inside what a web server's parser takes.
	SitePathBytes = 1024
	// CertificateChain is how many certificates one pasted chain may hold: ordering
	// them costs a signature check for each pair.
	CertificateChain = 16
	// WebConfigBytes bounds all the files of a web server's configuration, which are
	// read before each change.
	WebConfigBytes = 64 << 20
	// WebConfigDepth is how deep its includes may nest. It also ends a cycle.
	WebConfigDepth = 16
	// SiteAnswer is how long a reloaded web server has to answer for a site.
	SiteAnswer = 30 * time.Second
	// SiteUndo is how long putting things back may take once a job has ended.
	SiteUndo = time.Minute
	// ACMERequest is for one request to a CA.
	ACMERequest = time.Minute
	// ACMEReplyBytes is for one reply from a CA, which a job may name.
	ACMEReplyBytes = 1 << 20
)
