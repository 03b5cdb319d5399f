package systemd

import "time"

// Controlling systemd units.
const (
	// UnitSettle is how long a service must stay up after a start. systemd calls a simple service started as soon as
	// it has forked, and a program with a mistake in its settings usually exits within a second.
	UnitSettle = 2 * time.Second
	// DependentUnits is how many units may depend on one that is stopped or restarted. A host has a few hundred in all.
	DependentUnits = 4096
	// UnitStatusBytes is how much of systemd's description of some units is read. One unit takes about 500 bytes.
	UnitStatusBytes = 8 << 20
	// UnitJournalBytes is how much of the end of a unit's journal a job quotes.
	UnitJournalBytes = 1536
)
