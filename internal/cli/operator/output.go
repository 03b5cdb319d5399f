package operator

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/cli/term"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// Output copies a job's output: escaped for a terminal, and byte for byte into a pipe or a file.
type Output struct {
	session *Session
	// stdout and stderr receive the command's two streams. They may be the same, and nil drops a stream.
	stdout, stderr *sink
	// quiet leaves out the job's steps.
	quiet bool
	// skipped is how many bytes the chunks have said are missing.
	skipped         uint64
	failed, sawMask bool
}

// sink is one of this program's own streams.
type sink struct {
	to                  io.Writer
	isTerminal, midLine bool
}

func newSink(to io.Writer) *sink {
	if term.IsTerminal(to) {
		return &sink{to: term.NewWriter(to), isTerminal: true}
	}
	return &sink{to: to}
}

// Output returns an Output that copies the command's "stdout", "stderr" or "both" to standard output.
func (s *Session) Output(stream string) *Output {
	o, out := &Output{session: s}, newSink(s.Out)
	if stream != "stderr" {
		o.stdout = out
	}
	if stream != "stdout" {
		o.stderr = out
	}
	return o
}

// SplitOutput returns an Output that keeps the command's standard output and error apart, and adds no steps.
func (s *Session) SplitOutput() *Output {
	return &Output{session: s, stdout: newSink(s.Out), stderr: newSink(s.Err), quiet: true}
}

// Write copies one chunk.
func (o *Output) Write(chunk *apiv1.OutputChunk) error {
	if skipped := chunk.GetSkippedBytes(); skipped > 0 {
		o.skipped += skipped
		o.EndLine()
		o.session.Note("%s", Gap(skipped))
	}
	data, out := chunk.GetData(), o.stdout
	if chunk.GetStream() == agentv1.OutputStream_OUTPUT_STREAM_STDERR {
		out = o.stderr
	}
	if len(data) == 0 || out == nil {
		return nil
	}
	o.sawMask = o.sawMask || bytes.Contains(data, []byte("***"))
	out.midLine = data[len(data)-1] != '\n'
	if _, err := out.to.Write(data); err != nil {
		o.failed = true
		return OutputError(err)
	}
	return nil
}

// Failed reports whether a chunk could not be written.
func (o *Output) Failed() bool { return o.failed }

// SawMask reports whether the output has had the text that an agent puts in place of a secret.
func (o *Output) SawMask() bool { return o.sawMask }

// EndLine leaves a terminal at the start of a line.
func (o *Output) EndLine() {
	for _, out := range []*sink{o.stdout, o.stderr} {
		if out != nil && out.isTerminal && out.midLine {
			_, _ = io.WriteString(out.to, "\n") // if the terminal is gone, the newline does not matter
			out.midLine = false
		}
	}
}

// midLine reports whether the last line on standard output lacks its line end.
func (o *Output) midLine() bool {
	return o.stdout != nil && o.stdout.midLine || o.stderr != nil && o.stderr.midLine
}

// Missing returns how many bytes of a job's output the user did not get. With --json that is what the job's
// result lacks. Otherwise it is what the chunks lacked, which can be less, because a follower also gets output
// that is not kept. A replayed result comes without chunks.
func (o *Output) Missing(job *apiv1.Job) uint64 {
	if o.session.JSON || job.GetResult().GetReplayed() {
		return job.GetResult().GetSkippedBytes()
	}
	return o.skipped
}

// Gap is the line that stands where output is missing.
func Gap(size uint64) string { return fmt.Sprintf("[%d bytes of output are left out here]", size) }

// OutputError is the error for output that cannot be written, as to a closed pipe or a full disk.
func OutputError(err error) error {
	if e, ok := errors.AsType[*fs.PathError](err); ok {
		err = e.Err
	}
	return fault.New(fault.ExecutionFailed, "cannot write the output: %w", err)
}
