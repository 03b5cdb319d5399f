package link

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"

	"github.com/yakgate/yakgate/internal/base/wirelimit"
)

// Download reads a package from an offset on, over a connection of its own, so that
// no heartbeat waits behind it. At or past the end there is nothing to read.
func (d *Dialer) Download(ctx context.Context, address string, cert *tls.Certificate, sha256 string, offset int64) (io.ReadCloser, error) {
	var response *http.Response
	c, err := d.try(ctx, address, WebSocket, cert, func(c *Conn, _ string) error {
		request, err := http.NewRequest(http.MethodGet, endpoint(c, "/v1/packages/"+sha256), nil)
		if err != nil {
			return blocked(address, err)
		}
		request.Header.Set("Range", fmt.Sprintf("bytes=%d-", offset))
		_ = request.Write(c) // if that failed, reading says why
		reader := bufio.NewReader(io.LimitReader(c, wirelimit.PackageBytes+wirelimit.HeaderBytes))
		response, err = http.ReadResponse(reader, request) //nolint:bodyclose // closing the connection ends the body
		if err != nil {
			return blocked(address, err)
		}
		switch response.StatusCode {
		case http.StatusPartialContent:
		case http.StatusRequestedRangeNotSatisfiable:
			response.Body = http.NoBody
		default:
			return httpError(c, response)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return &download{c, response.Body, context.AfterFunc(ctx, c.abort)}, nil
}

type download struct {
	conn *Conn
	body io.Reader
	stop func() bool
}

func (d *download) Read(p []byte) (int, error) {
	_ = d.conn.SetReadDeadline(time.Now().Add(wirelimit.DownloadStall)) // on a closed connection the read fails too
	n, err := d.body.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		err = blocked(d.conn.address, err)
	}
	return n, err
}

func (d *download) Close() error {
	d.stop()
	d.conn.abort()
	return nil
}
