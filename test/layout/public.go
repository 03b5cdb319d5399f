// Package layout holds the rules that give the module its shape: which folders exist,
// which packages are promised to users, and which package may import which.
package layout

// Public lists the packages that users may import, by their exact names. Every release
// keeps what they export working. A package below one of them is not promised unless it
// is listed too.
var Public = []string{
	"agent",
	"agent/command",
	"agent/commands",
	"agent/commands/commandtest",
	"agent/commands/update",
	"api/client",
	"commandspec",
	"enrollment",
	"gateway",
	"jobs",
	"proto/yakgate/api/v1",
	"proto/yakpanel/agent/v1",
	"signing",
	"signing/receipt",
}
