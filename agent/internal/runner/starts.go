package runner

import (
	"crypto/rand"
	"encoding/hex"
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strings"

	"github.com/yakgate/yakgate/agent/internal/mounts"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

const startIDBytes = 16

// unusedStarts remembers the starts that the agent has asked for and has not used. The runner's mutex guards it.
//
// The gateway grants a job one start. If the agent forgot a granted start in a crash, nobody could say that the
// command never ran. So each unused start also has a file, and the next run of the agent asks for the same start.
// Whoever runs the command must first delete that file, and the next run renames it, so only one of them succeeds.
// The files must be in memory: a copy that came back from a backup would deny a start that has happened.
type unusedStarts struct {
	// dir is empty if there are no files.
	dir string
	// run tells this run's files from those of an earlier one.
	run   string
	byJob map[string]unusedStart
}

type unusedStart struct {
	// asked is the start that the job may still use.
	asked []byte
	// returned is a start that a refusal handed back. That refusal may be lost, so the job's next start or refusal
	// names the start again.
	returned []byte
	// file is an empty file whose name holds the job's ID and both starts, or "" if it could not be made.
	file string
}

// loadUnusedStarts takes over the starts that an earlier run has left in a folder, which may be "".
func loadUnusedStarts(dir string, log *slog.Logger) *unusedStarts {
	u := &unusedStarts{run: rand.Text(), byJob: map[string]unusedStart{}}
	if dir == "" {
		return u
	}
	err := os.MkdirAll(dir, 0o700)
	if err == nil && !mounts.InMemory(dir) {
		err = errors.New("it is not on a tmpfs")
	}
	if err != nil {
		log.Warn("cannot use the runtime folder, so a crash just as a job starts leaves that job unknown",
			"folder", dir, "error", err)
		return u
	}
	u.dir = dir
	files, _ := os.ReadDir(dir) // A start that is not found is only forgotten.
	for _, f := range files {
		jobID, s, ok := parseStartFile(f.Name())
		s.file = u.path(jobID, s)
		if ok && os.Rename(filepath.Join(dir, f.Name()), s.file) == nil {
			u.byJob[jobID] = s
		}
	}
	return u
}

func (u *unusedStarts) path(jobID string, s unusedStart) string {
	name := strings.Join([]string{jobID, hex.EncodeToString(s.asked), hex.EncodeToString(s.returned), u.run}, ".")
	return filepath.Join(u.dir, name)
}

func parseStartFile(name string) (jobID string, s unusedStart, ok bool) {
	parts := strings.Split(name, ".")
	if len(parts) != 4 {
		return "", s, false
	}
	asked, askedErr := hex.DecodeString(parts[1])
	returned, returnedErr := hex.DecodeString(parts[2])
	return parts[0], unusedStart{asked: asked, returned: returned}, askedErr == nil && returnedErr == nil
}

// put replaces what is known of a job. The old file goes in any case, because it may no longer be true.
func (u *unusedStarts) put(jobID string, s unusedStart) {
	old := u.byJob[jobID].file
	s.file = ""
	if u.dir != "" {
		path := u.path(jobID, s)
		if os.Rename(old, path) == nil || removeStartFile(old) == nil && os.WriteFile(path, nil, 0o600) == nil {
			s.file = path
		}
	}
	u.byJob[jobID] = s
}

func removeStartFile(path string) error {
	if err := os.Remove(path); path != "" && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

func (u *unusedStarts) forget(jobID string) {
	_ = removeStartFile(u.byJob[jobID].file) // A leftover file is harmless, because the start stays unused.
	delete(u.byJob, jobID)
}

// ask returns the start to request for a job that has never run.
func (u *unusedStarts) ask(jobID string) *agentv1.Start {
	s := u.byJob[jobID]
	if len(s.asked) == 0 {
		s.asked = newStartID()
		u.put(jobID, s)
	}
	return &agentv1.Start{Id: s.asked, Replaces: s.returned}
}

func newStartID() []byte {
	id := make([]byte, startIDBytes)
	_, _ = rand.Read(id) // never fails
	return id
}

// use forgets a granted start. It returns the file, if any, that must be deleted before the command changes anything.
func (u *unusedStarts) use(jobID string) (file string) {
	file = u.byJob[jobID].file
	delete(u.byJob, jobID)
	return file
}

// restore undoes use, for a start that could not be recorded.
func (u *unusedStarts) restore(jobID string, id []byte, file string) {
	u.byJob[jobID] = unusedStart{asked: id, file: file}
}

// handBack gives up the start that a job has asked for, and returns it. It returns nil if there is none.
func (u *unusedStarts) handBack(jobID string) *agentv1.Start {
	s := u.byJob[jobID]
	if len(s.asked) == 0 {
		return nil
	}
	start := &agentv1.Start{Id: s.asked, Replaces: s.returned}
	if len(s.returned) == 0 {
		s.returned = s.asked
	}
	s.asked = nil
	// Evict arbitrary entries to keep the map bounded. At most AgentJobs entries belong to jobs that the runner holds.
	for id, other := range u.byJob {
		if len(u.byJob) <= 2*AgentJobs {
			break
		}
		if len(other.asked) == 0 {
			u.forget(id)
		}
	}
	u.put(jobID, s)
	return start
}

// returned names a start that an earlier refusal of a job has handed back. It returns nil if there is none.
func (u *unusedStarts) returned(jobID string) *agentv1.Start {
	if id := u.byJob[jobID].returned; len(id) > 0 {
		return &agentv1.Start{Id: id}
	}
	return nil
}
