package process

// Group names a process group in a way that a reboot or a reused process ID cannot confuse. It is stored on disk.
type Group struct {
	ID      int    `json:"id"`
	Boot    string `json:"boot"`
	Session int    `json:"session"`
	// Born is when its leader started, in clock ticks since the boot.
	Born uint64 `json:"born"`
}
