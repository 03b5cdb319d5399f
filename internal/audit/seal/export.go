package seal

import (
	"bufio"
	"context"
	"fmt"
	"io"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/audit/archive"
	"github.com/yakgate/yakgate/internal/store/recordv1"
)

// exportWrite is the most that Export writes at once, so that each write can be
// one message of a stream.
const exportWrite = 256 << 10

// Export seals the log up to now, and writes all of it that the folder has, for
// every tenant. The signed manifest comes first, so that even a file that is cut
// short says what it should have held. Events and checkpoints are copied as they
// are: Verify judges them, not the gateway.
func (s *Sealer) Export(ctx context.Context, w io.Writer) error {
	manifest := &recordv1.Manifest{Time: timestamppb.Now()}
	var runs []*archive.Run
	for _, l := range s.ledgers {
		seal, h, err := l.settle(ctx)
		if err != nil {
			return err
		}
		p := &recordv1.ManifestPartition{Head: archive.Bare(seal.GetHead()), Forks: seal.GetForks(), Gaps: h.Gaps}
		for _, r := range h.Runs {
			p.Runs = append(p.Runs, &recordv1.Run{Start: r.Start(), End: r.End(), Kept: h.Kept[r]})
		}
		manifest.Partitions, runs = append(manifest.Partitions, p), append(runs, h.Runs...)
	}
	keys := s.config.Keys
	signed, err := archive.Sign(keys.AuditKey(), archive.ManifestLine, manifest)
	if err != nil {
		return err
	}
	bundle, err := proto.Marshal(keys.Bundle())
	if err != nil {
		return fmt.Errorf("encoding the trust bundle: %w", err)
	}
	opening := archive.AppendLine(archive.Heading(archive.ExportSort), archive.RootLine, keys.Root().Raw)
	opening = archive.AppendLine(opening, archive.BundleLine, bundle)
	out := bufio.NewWriterSize(pacedWriter{ctx, w}, exportWrite)
	if _, err := out.Write(archive.AppendLine(opening, archive.ManifestLine, signed)); err != nil {
		return err
	}
	for _, r := range runs {
		if err := r.Copy(out); err != nil {
			return err
		}
	}
	return out.Flush()
}

// pacedWriter splits large writes, and stops when its context ends.
type pacedWriter struct {
	ctx context.Context
	w   io.Writer
}

func (p pacedWriter) Write(data []byte) (written int, err error) {
	for written < len(data) && err == nil {
		if err = p.ctx.Err(); err == nil {
			var n int
			n, err = p.w.Write(data[written:min(len(data), written+exportWrite)])
			written += n
		}
	}
	return written, err
}
