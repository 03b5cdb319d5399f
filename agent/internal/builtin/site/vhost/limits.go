package vhost

import "time"

// What a site serves.
const (
	// WebSocketIdle is how long a proxy site keeps a silent WebSocket open, unless its timeout_sec is longer.
	// Many applications send no pings.
	WebSocketIdle = time.Hour
	// ResponseHeaderBytes is the size of the headers that PHP or an upstream may send. Sign-in cookies and preload
	// links overflow nginx's default of 4 KiB. Apache takes at most 8 KiB in one header from PHP.
	ResponseHeaderBytes = 64 << 10
	// RequestHeaderBytes is the size of a request's first line, and of each of its headers. Tokens and cookies
	// overflow the servers' default of 8 KiB.
	RequestHeaderBytes = 32 << 10
	// SiteFolderDepth is how many folders deep in its site's folder a file may lie on Apache, which checks each level
	// to see that no link has left the site.
	SiteFolderDepth = 32
)
