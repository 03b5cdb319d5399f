package e2e

import (
	"bytes"
	"crypto/sha256"
	"crypto/tls"
	"fmt"
	"io"
	"net/http"
	"os"
	"regexp"
	"strings"
	"testing"

	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

var sha256InHex = regexp.MustCompile(`\b[0-9a-f]{64}\b`)

// namedFile downloads the file whose SHA-256 comes first in a text, and checks it.
func namedFile(t *testing.T, g *harness.Gateway, text []byte) []byte {
	t.Helper()
	hash := string(sha256InHex.Find(text))
	transport := &http.Transport{TLSClientConfig: &tls.Config{InsecureSkipVerify: true}} //nolint:gosec // the hash is checked
	url := "https://" + g.AgentAddr + "/v1/install/" + hash
	reply := must((&http.Client{Transport: transport}).Get(url))(t) //nolint:bodyclose // it is closed on the next line
	defer reply.Body.Close()
	content := must(io.ReadAll(reply.Body))(t)
	if fmt.Sprintf("%x", sha256.Sum256(content)) != hash {
		t.Fatalf("the download of %q gave %s: %.200q", hash, reply.Status, content)
	}
	return content
}

// The test hosts run the line. This test only follows its hashes.
func TestAnyGatewayServesWhatAnInstallLineNames(t *testing.T) {
	t.Parallel()
	g := harness.Start(t, harness.Store(testbed.Redis(t).URL), harness.Flags("--agent-address", "balancer.example.com:443"))
	peer := g.Peer()
	r := g.CLI("token", "create", "--install", "--name", "web-1", "--allow", "shell", "--key", "once")
	if r.Code != 0 || strings.Count(r.Stdout, "\n") != 1 || !strings.HasSuffix(r.Stdout, " balancer.example.com:443 --name=web-1 --allow=SHELL\n") {
		t.Fatalf("got %+v", r)
	}
	if again := peer.CLI("token", "create", "--install", "--name", "web-1", "--allow", "shell", "--key", "once", "--profile", g.Profile); again.Stdout != r.Stdout {
		t.Errorf("a repeat gave %+v", again)
	}
	if bad := g.CLI("token", "create", "--install", "--allow", "SHEL"); bad.Code == 0 || !strings.Contains(bad.Stderr, `"SHELL"`) {
		t.Errorf("a mistyped command gave %+v", bad)
	}
	if tokens := must(g.Client.Tokens.ListTokens(g.Context(), new(apiv1.ListTokensRequest)))(t).GetTokens(); len(tokens) != 1 {
		t.Errorf("there are %d tokens", len(tokens))
	}
	g.Stop()
	binary := namedFile(t, peer, namedFile(t, peer, []byte(r.Stdout)))
	if !bytes.Equal(binary, must(os.ReadFile(harness.Binary(t, "yak-agent")))(t)) {
		t.Error("the binary is not the one beside the gateway's")
	}
}
