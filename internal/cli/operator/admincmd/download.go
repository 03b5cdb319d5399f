package admincmd

import (
	"errors"
	"io"

	"github.com/spf13/cobra"

	"github.com/yakgate/yakgate/internal/cli"
)

func requireOut(cmd *cobra.Command, out *string) {
	cmd.Flags().StringVar(out, "out", "", "the `FILE` to write, or - for standard output")
	cmd.PreRunE = func(*cobra.Command, []string) error {
		if *out == "" {
			return cli.Usage("say where to save it, with --out FILE")
		}
		return nil
	}
}

// download writes the chunks of a stream to w.
func download[Chunk interface{ GetData() []byte }](w io.Writer, next func() (Chunk, error)) error {
	for {
		chunk, err := next()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		if _, err := w.Write(chunk.GetData()); err != nil {
			return err
		}
	}
}
