package site

import (
	"context"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/yakgate/yakgate/agent/internal/builtin/site/vhost"
	"github.com/yakgate/yakgate/agent/internal/process"
)

// detectHTTP2 finds out whether the installed web server has HTTP/2, and how it is turned on.
func (op *operation) detectHTTP2(ctx context.Context) vhost.HTTP2 {
	if op.layout.Server == vhost.Apache {
		if exists(filepath.Join(op.cfg.ModulesDir, "mod_http2.so")) {
			return vhost.HTTP2Directive
		}
		return vhost.NoHTTP2
	}
	// A program that does not say what it has gets HTTP/1.1, which always works.
	build, _, _ := process.Output(ctx, []string{op.server.Binary(), "-V"}, 64<<10)
	return nginxHTTP2(build)
}

var nginxVersionLine = regexp.MustCompile(`nginx version: [^/\n]*/(\d+)\.(\d+)\.(\d+)`)

// nginxVersion returns the three numbers in the output of nginx -v or -V, or nil if it has none.
func nginxVersion(build string) []int {
	parts := nginxVersionLine.FindStringSubmatch(build)
	if parts == nil {
		return nil
	}
	version := make([]int, 3)
	for i := range version {
		version[i], _ = strconv.Atoi(parts[i+1])
	}
	return version
}

// nginxHTTP2 reads the output of nginx -V.
func nginxHTTP2(build string) vhost.HTTP2 {
	version := nginxVersion(build)
	if version == nil || !strings.Contains(build, "--with-http_v2_module") {
		return vhost.NoHTTP2
	}
	if slices.Compare(version, []int{1, 25, 1}) < 0 {
		return vhost.HTTP2ListenOption
	}
	return vhost.HTTP2Directive
}
