package admincmd

import (
	"io"
	"testing"
	"testing/synctest"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func TestAWriteToAPipeThatNobodyReadsFails(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		from, to := io.Pipe()
		defer from.Close()
		go from.Read(make([]byte, 10)) //nolint:errcheck // the first write shows that it has read
		expect.Must(stallWriter{to}.Write([]byte("read")))
		expect.Fault(t, expect.Err(stallWriter{to}.Write([]byte("unread"))), fault.Timeout, "incomplete")
	})
}
