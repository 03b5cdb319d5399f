//go:build unix

package site_test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/agent/internal/builtin/ssl"
	"github.com/yakgate/yakgate/test/testbed/webserver"
)

var valueRounds = flag.Int("value-rounds", 2, "how many sites of random values each web server is given")

// syntax is text that means something to nginx, to Apache or in a regular expression.
var syntax = []string{
	"$", "$1", "$host", "${host}", "${PATH}", "${", "%", "%1", "%t", "%{HTTP_HOST}", "%{PATH}e", "%%", `"`, "'", `\`, `\\`, `\"`, `\n`, `\044`,
	"{", "}", ";", "#", " ", "(", ")", "[", "]", ".", "+", "*", "?", "^", "|", "<", ">", "&", "=", ",", "!", "~", "`", "@", ":", "-",
	"expr=", "env=a", "early", "é", "語", "a", "Z", "0", `"; return 418; #`, "</VirtualHost>",
}

func randomText(random *rand.Rand, pieces int) string {
	var text strings.Builder
	for range 1 + random.IntN(pieces) {
		text.WriteString(syntax[random.IntN(len(syntax))])
	}
	return text.String()
}

// randomPath returns the start of a path as a visitor sends it, and as a panel may write it.
func randomPath(random *rand.Rand, prefix string) (sent, written string) {
	text := strings.TrimSpace(strings.ReplaceAll(randomText(random, 6), "/", ""))
	onlyWhatMustBeEscaped := strings.NewReplacer("%", "%25", "?", "%3F", "#", "%23", "*", "%2A")
	return prefix + url.PathEscape(text), prefix + onlyWhatMustBeEscaped.Replace(text)
}

func TestAnyValueStaysAValue(t *testing.T) {
	each(t, func(t *testing.T, s *webserver.Server, _ *webserver.Agent) {
		a, v := s.Agent(ssl.Config{}), newVisitor(t, s, nil)
		for seed := range uint64(*valueRounds) {
			random := rand.New(rand.NewPCG(seed, 1))
			headers := map[string]string{"X-Long": strings.Repeat(`$"é\`, 1600)}
			var redirects []args
			var deny, from, denied []string
			for i := range 80 {
				headers[fmt.Sprintf("X-Value-%d", i)] = randomText(random, 8)
				sent, written := randomPath(random, fmt.Sprintf("/from%d-", i))
				from = append(from, sent)
				redirects = append(redirects, args{"from": written, "to": "https://to.test/" + randomText(random, 8) + "x"})
				sent, written = randomPath(random, fmt.Sprintf("/deny%d-", i))
				denied = append(denied, sent)
				deny = append(deny, written)
			}
			from = append(from, "/long")
			redirects = append(redirects, args{"from": "/long", "to": "https://to.test/" + strings.Repeat("$", 2000)})
			t.Log("seed", seed)
			stored := dataOf(t, a.Must(t, create, args{"domain": "a.test", "headers": headers, "redirects": redirects, "deny": deny})).Settings

			got := v.expect("http://a.test/", 200, "is ready")
			for name, value := range headers {
				if want := strings.Trim(value, " "); want != "" && !slices.Equal(got.Header.Values(name), []string{want}) {
					t.Errorf("the header %.100q arrived as %.100q", want, got.Header.Values(name))
				}
			}
			for i, path := range from {
				v.expectRedirect("http://a.test"+path, 301, stored["redirects"].([]any)[i].(map[string]any)["to"].(string))
				v.expect("http://a.test"+path+"_", 404, "")
			}
			for _, path := range denied {
				v.expect("http://a.test"+path, 403, "")
				v.expect("http://a.test"+path+"_", 404, "")
			}
		}
	})
}
