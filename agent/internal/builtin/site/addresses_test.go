package site

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/agent/internal/builtin/site/confscan"
	"github.com/yakgate/yakgate/agent/internal/builtin/site/vhost"
	"github.com/yakgate/yakgate/agent/internal/builtin/site/webproc"
)

func TestAnOperatorsAddressIsTakenOrElseNamedInAWarning(t *testing.T) {
	const address = "192.0.2.1:443"
	for _, c := range []struct {
		server vhost.Server
		block  string
		taken  bool
	}{
		{vhost.Nginx, "listen " + address + " ssl;", true},
		{vhost.Nginx, "ssl on; listen " + address + ";", true},
		{vhost.Nginx, "listen " + address + ";", false},
		{vhost.Apache, "SSLEngine on", true},
		{vhost.Apache, "", false},
	} {
		text := "http { server { listen 443 ssl; } server { " + c.block + " } include *.conf; }"
		if c.server == vhost.Apache {
			text = "<VirtualHost " + address + ">\n" + c.block + "\n</VirtualHost>\nInclude *.conf\n"
		}
		main := filepath.Join(t.TempDir(), "main")
		if err := os.WriteFile(main, []byte(text), privateFile); err != nil {
			t.Fatal(err)
		}
		tree, err := confscan.Read(c.server, main, filepath.Dir(main))
		if err != nil {
			t.Fatal(err)
		}
		p := placer{operation: &operation{layout: vhost.Layout{Server: c.server}, tree: tree}, own: func() []webproc.Listener { return nil }}
		port := p.port(443, true)
		if strings.Contains(fmt.Sprint(port.Addresses), address) != c.taken || strings.Contains(port.warning, address) == c.taken {
			t.Errorf("%s with %q: the sites take %v, with the warning %q", c.server, c.block, port.Addresses, port.warning)
		}
	}
}
