package diskspace

// A full disk.
const (
	// FolderReserveBytes is how much room a gateway holds in its data folder, so that it can seal and
	// export the audit log when the disk is full. It is enough for tens of thousands of events. On a
	// small disk the reserve is a sixteenth of the disk.
	FolderReserveBytes = 16 << 20
)
