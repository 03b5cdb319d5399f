package e2e

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
)

func TestOutputAndCancels(t *testing.T) {
	scenes{
		"ACancelledCommandShowsItsRealResult": aCancelledCommandShowsItsRealResult,
		"CutOutputIsFlaggedAndStaysText":      cutOutputIsFlagged,
	}.run(t)
}

func aCancelledCommandShowsItsRealResult(t *testing.T, g *harness.Gateway) {
	a := g.Agent("web")
	const loop = "; echo ready; while :; do sleep 0.1; done"
	for _, c := range []struct {
		script, output, signal string
		state                  apiv1.JobState
		exitCode               int32
	}{
		{"trap 'echo done; exit 0' TERM" + loop, "done\n", "", succeeded, 0},
		{"trap 'echo done; exit 7' TERM" + loop, "done\n", "", failed, 7},
		{"true" + loop, "ready\n", "SIGTERM", cancelled, 143},
		{"trap '' TERM" + loop, "ready\n", "SIGKILL", cancelled, 137},
	} {
		id := g.Enqueue(a.Shell("exec 2>/dev/null; " + c.script)).GetId()
		for update, err := range g.Client.WatchJob(g.Context(), &apiv1.WatchJobRequest{Id: id}) {
			if string(must(update, err)(t).GetOutput().GetData()) == "ready\n" {
				must(g.Client.Jobs.CancelJob(g.Context(), &apiv1.CancelJobRequest{Id: id}))(t)
			}
		}
		job := g.Await(id, succeeded, failed, cancelled)
		r, e := job.GetResult(), job.GetError()
		if job.GetState() != c.state || r.GetExitCode() != c.exitCode || !r.GetChanged() ||
			!strings.HasSuffix(r.GetOutput(), c.output) ||
			e.GetDetails()["signal"] != c.signal || !strings.Contains(e.GetMessage(), c.signal) {
			t.Errorf("%s: the job is %s, with %v and %v", c.script, job.GetState(), r, e)
		}
	}
}

// numberedLines returns about size bytes of lines that all differ, with characters of each length.
func numberedLines(size int) []byte {
	var text []byte
	for n := 0; len(text) < size; n++ {
		text = fmt.Appendf(text, "%d é €€€€€€€€€€€€€€€ 🐃🐃🐃🐃🐃🐃🐃\n", n)
	}
	return text
}

func fileWith(t *testing.T, data []byte) string {
	path := filepath.Join(t.TempDir(), "text")
	if err := os.WriteFile(path, data, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// follower checks chunks against the text that a command printed.
type follower struct {
	t       *testing.T
	printed []byte
	// at is the position in printed after the last chunk.
	at, skipped int
	got         []byte
}

func (f *follower) take(chunk *apiv1.OutputChunk) {
	f.t.Helper()
	data, gap := chunk.GetData(), int(chunk.GetSkippedBytes())
	f.at += gap
	f.skipped += gap
	if f.at > len(f.printed) || !bytes.HasPrefix(f.printed[f.at:], data) || !utf8.Valid(data) {
		f.t.Fatalf("after a gap of %d, the chunk at %d is misplaced or is not text: %.60q", gap, f.at, data)
	}
	f.at += len(data)
	f.got = append(f.got, data...)
}

// wantKept checks that every view of a job's kept output agrees with what the command printed.
func wantKept(t *testing.T, g *harness.Gateway, id string, printed []byte) {
	t.Helper()
	kept := follower{t: t, printed: printed}
	for req := (&apiv1.GetJobOutputRequest{Id: id, PageSize: 3}); ; {
		page := must(g.Client.Jobs.GetJobOutput(g.Context(), req))(t)
		for _, chunk := range page.GetChunks() {
			kept.take(chunk)
		}
		req.PageToken = page.GetNextPageToken()
		if req.GetPageToken() == "" {
			break
		}
	}
	if size := len(kept.got); kept.at != len(printed) || size > wirelimit.OutputBytes || size < wirelimit.OutputBytes*9/10 {
		t.Fatalf("%d bytes are kept, and they end at %d of %d", size, kept.at, len(printed))
	}
	job := g.Await(id, succeeded)
	updates := collect(t, g.Client.WatchJob(g.Context(), &apiv1.WatchJobRequest{Id: id}))
	for view, shown := range map[string]*apiv1.Job{
		"get":   job,
		"wait":  must(g.Client.Jobs.WaitJob(g.Context(), &apiv1.WaitJobRequest{Id: id}))(t),
		"watch": updates[len(updates)-1].GetJob(),
		"list":  collect(t, g.Client.ListJobs(g.Context(), &apiv1.ListJobsRequest{ServerId: job.GetServerId()}))[0],
	} {
		if r := shown.GetResult(); !r.GetTruncated() || r.GetSkippedBytes() != uint64(kept.skipped) {
			t.Errorf("%s: truncated is %t with %d bytes, want %d", view, r.GetTruncated(), r.GetSkippedBytes(), kept.skipped)
		}
	}
	marker := fmt.Sprintf("\n[… %d bytes of output left out …]\n", kept.skipped)
	head, tail, _ := strings.Cut(job.GetResult().GetOutput(), marker)
	if head+tail != string(kept.got) || !strings.HasSuffix(head, "\n") {
		t.Errorf("the result's output has %d bytes before the gap and %d after it", len(head), len(tail))
	}
	sum := sha256.Sum256(kept.got)
	logged := g.Events(&apiv1.EventFilter{JobId: id, Types: []string{audit.CommandLog}})[0].GetDetails()
	if logged[audit.OutputHash] != hex.EncodeToString(sum[:]) || logged["skipped_bytes"] != strconv.Itoa(kept.skipped) {
		t.Errorf("the event has %v, and the kept output has the hash %x", logged, sum)
	}
}

func cutOutputIsFlagged(t *testing.T, g *harness.Gateway) {
	a, printed := g.Agent("web"), numberedLines(3<<20)
	if r := succeed(g, a.Shell("echo short")).GetResult(); r.GetTruncated() || r.GetSkippedBytes() != 0 {
		t.Errorf("a short output gave %v", r)
	}
	wantKept(t, g, succeed(g, a.Shell("cat "+fileWith(t, printed))).GetId(), printed)
}

// The command prints each piece only when the follower has the one before, so a follower that freezes fails the test.
func TestAFollowerGetsAllOfALongOutputWhileTheCommandRuns(t *testing.T) {
	t.Parallel()
	harness.Stores(t, func(t *testing.T, store harness.Option) {
		const piece, pieces = 200_000, 12
		g, printed, dir := harness.Start(t, store), numberedLines(piece*pieces), t.TempDir()
		a := g.Agent("web")
		id := g.Enqueue(a.Shell(fmt.Sprintf(
			"for n in $(seq %d); do head -c %d; until [ -e %s/$n ]; do sleep 0.05; done; done <%s; tail -c +%d %[4]s",
			pieces, piece, dir, fileWith(t, printed), piece*pieces+1))).GetId()
		live, released := follower{t: t, printed: printed}, 0
		for update, err := range g.Client.WatchJob(g.Context(), &apiv1.WatchJobRequest{Id: id}) {
			live.take(must(update, err)(t).GetOutput())
			if live.at <= (released+1)*piece-utf8.UTFMax {
				continue
			}
			released++
			if released == pieces/2 {
				g.Kill()
			}
			if err := os.WriteFile(filepath.Join(dir, strconv.Itoa(released)), nil, 0o600); err != nil {
				t.Fatal(err)
			}
			if released == pieces/2 {
				g.Start()
			}
		}
		if !bytes.Equal(live.got, printed) {
			t.Errorf("the follower got %d of %d bytes", len(live.got), len(printed))
		}
		wantKept(t, g, id, printed)
	})
}
