package backup

// Backups.
const (
	// BackupsAtOnce is how many backups one gateway makes at the same time. Each holds a copy of one
	// partition. Two let an operator make a backup while a scheduled one runs.
	BackupsAtOnce = 2
	// BackupMemoryBytes is how much of one compressed partition a backup keeps in memory when no disk
	// has room for it. That is enough for a store of well over 4 GiB.
	BackupMemoryBytes = 256 << 20
)
