package seal

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"slices"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/audit/archive"
	"github.com/yakgate/yakgate/internal/store/recordv1"
)

// exportWrite is the most that Export writes at once, so that each write can be
// one message of a stream.
const exportWrite = 256 << 10

// Export seals the log up to now, and writes all of it that the folder has, for every tenant. The
// signed manifest comes first, so that even a file that is cut short says what it should have held.
// Export copies events and checkpoints without checking them; whoever verifies the export does that.
func (s *Sealer) Export(ctx context.Context, w io.Writer) error {
	manifest := &recordv1.Manifest{Time: timestamppb.Now()}
	var runs []*archive.Run
	for _, ps := range s.partitions {
		seal, h, err := ps.sealNow(ctx)
		if err != nil {
			return err
		}
		p := &recordv1.ManifestPartition{Head: archive.Bare(seal.GetHead()), Forks: seal.GetForks(), Gaps: h.Gaps}
		for _, r := range h.Runs {
			p.Runs = append(p.Runs, &recordv1.Run{Start: r.Start(), End: r.End(), Kept: h.Kept[r]})
		}
		manifest.Partitions = append(manifest.Partitions, p)
		runs = append(runs, h.Runs...)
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
	opening := archive.AppendLine(archive.Heading(archive.ExportFileType), archive.RootLine, keys.Root().Raw)
	opening = archive.AppendLine(opening, archive.BundleLine, bundle)
	out := bufio.NewWriterSize(chunkWriter{ctx, w}, exportWrite)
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

// chunkWriter splits large writes, and stops when its context ends.
type chunkWriter struct {
	ctx context.Context
	w   io.Writer
}

func (p chunkWriter) Write(data []byte) (written int, err error) {
	for chunk := range slices.Chunk(data, exportWrite) {
		if err := p.ctx.Err(); err != nil {
			return written, err
		}
		n, err := p.w.Write(chunk)
		written += n
		if err != nil {
			return written, err
		}
	}
	return written, nil
}
