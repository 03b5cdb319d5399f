package listen

import (
	"testing"
	"time"

	"github.com/yakgate/yakgate/test/testbed/expect"
)

func TestTheKernelQueuesLittleOfADownloadThatIsNotRead(t *testing.T) {
	conn, _ := overLoopback(t)
	conn.BeginDownload()
	expect.OK(conn.SetWriteDeadline(time.Now().Add(200 * time.Millisecond)))
	// The peer's own buffer takes some too.
	if sent, _ := conn.Write(make([]byte, 16<<20)); sent > 1<<20 {
		t.Errorf("the kernel took %d bytes", sent)
	}
}
