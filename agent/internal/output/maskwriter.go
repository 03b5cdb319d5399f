package output

import "io"

// Wrap returns a writer that masks what it passes to w. It is for secrets that are not among the job's args, which the
// runner does not know. Close passes on the bytes that were held back.
func (m Mask) Wrap(w io.Writer) io.WriteCloser {
	return &maskingWriter{to: w, filter: filter{secrets: m.whole}}
}

type maskingWriter struct {
	to     io.Writer
	filter filter
}

func (w *maskingWriter) Write(p []byte) (int, error) {
	if _, err := w.to.Write(w.filter.next(p, false)); err != nil {
		return 0, err
	}
	return len(p), nil
}

func (w *maskingWriter) Close() error {
	_, err := w.to.Write(w.filter.next(nil, true))
	return err
}
