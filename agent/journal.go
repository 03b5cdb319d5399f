package agent

import (
	"log/slog"

	"github.com/yakgate/yakgate/agent/internal/journal"
)

// Journal is a file in which agents remember their jobs. Any number of agents in
// one process may share it.
type Journal struct{ file *journal.Journal }

// OpenJournal opens a journal, which it creates if need be. The log may be nil.
func OpenJournal(path string, log *slog.Logger) (*Journal, error) {
	file, err := journal.Open(path, log)
	if err != nil {
		return nil, err
	}
	return &Journal{file}, nil
}

// Close writes what is pending and closes the file.
func (j *Journal) Close() error { return j.file.Close() }
