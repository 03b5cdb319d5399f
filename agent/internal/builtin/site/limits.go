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

// Room in the web server.
const (
	// RaisedFileLimit is the limit on open files that the agent gives a web server that is short of them. It has room
	// for the logs of more than 10,000 sites.
	RaisedFileLimit = 65_536
	// SpareFiles is how many open files a web server should have left for connections. With fewer, its limit is raised.
	SpareFiles = 512
	// FewestSpareFiles is how many open files a web server must have left if its limit cannot be raised. A new site
	// that would leave fewer is refused, so that reloads, renewals and deletes keep working.
	FewestSpareFiles = 128
	// ApacheProcesses is the ServerLimit that Apache gets unless the operator set one. It has room for the old
	// processes of a few hundred reloads, each of which may still hold a download or a WebSocket.
	ApacheProcesses = 256
	// SpareApacheProcesses is how many places for processes Apache must have free before a change. The reload and its
	// undo each start two.
	SpareApacheProcesses = 4
	// OldWorkersWait is how long a change waits for those places, before it fails with an error that may be retried.
	OldWorkersWait = 15 * time.Second
	// BackendProbe is how long a site's upstream or PHP pool has to accept a connection, before the result warns of it.
	BackendProbe = 3 * time.Second
	// LogCheckInterval is how often the agent looks whether a rotation has opened the sites' logs to another user.
	LogCheckInterval = 5 * time.Second
)
