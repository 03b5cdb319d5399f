package jobcmd

import (
	"io"
	"os"
	"unicode/utf8"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
)

// readInput reads the command's input exactly as it is, with any byte order mark and line ends.
func readInput(stdin io.Reader) (string, error) {
	input, err := io.ReadAll(io.LimitReader(stdin, wirelimit.ArgsBytes+1))
	switch {
	case err != nil:
		return "", fault.New(fault.InvalidArgs, "cannot read standard input: %w", err)
	case len(input) > wirelimit.ArgsBytes:
		return "", fault.New(fault.LimitExceeded, "standard input is larger than a job's args may be, which is %d bytes; "+
			"have the command download it instead", wirelimit.ArgsBytes)
	case !utf8.Valid(input):
		return "", fault.New(fault.InvalidArgs, "standard input is not UTF-8; pipe it through base64, "+
			"and begin the command with `base64 -d |`")
	}
	return string(input), nil
}

// hasInput reports whether input is waiting in a pipe or a file. It reads none of it.
func hasInput(stdin io.Reader) bool {
	file, ok := stdin.(*os.File)
	if !ok {
		return false
	}
	info, err := file.Stat()
	if err != nil {
		return false
	}
	if info.Mode().IsRegular() {
		position, err := file.Seek(0, io.SeekCurrent)
		return err == nil && position < info.Size()
	}
	return info.Mode()&os.ModeNamedPipe != 0 && pipeHasData(file)
}
