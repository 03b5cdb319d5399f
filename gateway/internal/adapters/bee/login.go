package bee

import (
	"context"
	"crypto/sha256"
	"net"
	"net/url"
	"regexp"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/time/rate"

	"github.com/yakgate/yakgate/gateway/internal/adapters/bee/wire"
	"github.com/yakgate/yakgate/gateway/internal/listen"
	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
)

// address is what a connect request's URL says.
type address struct {
	apiKey, tenant, server string
	options
}

// options are the parameters of a URL that apply to each statement.
type options struct {
	dialect wire.Dialect
	// environments is the list of variables for shell(). Their values are secret.
	environments string
	// jdbc says that the caller is taken for the JDBC driver, which writes environments into every URL.
	jdbc bool
	// rowsPerSecond is how fast the driver's caller reads at least, or 0 if the URL does not say.
	rowsPerSecond int
}

// port matches the end of a URL's host. The JDBC driver writes -1 if it was given no port.
var port = regexp.MustCompile(`:(-1|\d*)$`)

// parseAddress reads a URL as Bee's clients write it, which net/url does not: the
// scheme may have three parts, and the parameters are not escaped. Its errors quote
// nothing of the URL, since the key may be anywhere in it.
func parseAddress(text string) (a address, err error) {
	scheme, rest, _ := strings.Cut(strings.TrimSpace(text), "://")
	if strings.HasPrefix(strings.ToLower(scheme), "lua:") {
		return a, fault.New(fault.InvalidArgs, "Lua scripts are not run here, only SQL; begin the URL with sqlite:")
	}
	rest, parameters, _ := strings.Cut(rest, "?")
	authority, _, _ := strings.Cut(rest, "/")
	at := strings.LastIndexByte(authority, '@')
	_, a.apiKey, _ = strings.Cut(authority[:max(at, 0)], ":")
	a.apiKey = unescape(a.apiKey)
	if a.apiKey == "" {
		return a, fault.New(fault.Unauthorized, "the URL has no credentials; use sqlite:remote:password://USER:API_KEY@SERVER")
	}
	a.server = port.ReplaceAllString(authority[at+1:], "")
	if strings.HasPrefix(a.server, "[") && strings.HasSuffix(a.server, "]") {
		a.server = a.server[1 : len(a.server)-1]
	}
	a.server = unescape(a.server)
	if a.server == "" || strings.Contains(a.server, a.apiKey) {
		return a, fault.New(fault.InvalidArgs, "the URL's host must be the name or the ID of the server to ask")
	}
	for parameter := range strings.SplitSeq(parameters, "&") {
		name, value, _ := strings.Cut(parameter, "=")
		if err := a.set(strings.ToLower(name), value); err != nil {
			return a, err
		}
	}
	a.jdbc = a.jdbc && a.dialect == wire.Released
	return a, nil
}

// set applies one of the URL's parameters. It ignores those that it does not know.
func (a *address) set(name, value string) error {
	switch name {
	case "tenant":
		a.tenant = unescape(strings.ToLower(value))
	case "dialect":
		if strings.EqualFold(value, "spec") {
			a.dialect = wire.Spec
		} else if !strings.EqualFold(value, "released") {
			return fault.New(fault.InvalidArgs, "the URL's dialect must be released or spec")
		}
	case "environments":
		a.jdbc = true
		a.environments += withoutBrackets(value) + ","
	case "rows_per_second":
		perSecond, err := strconv.Atoi(value)
		if err != nil || perSecond < 1 {
			return fault.New(fault.InvalidArgs, "the URL's rows_per_second must be a positive whole number, such as 5000")
		}
		a.jdbc = true
		a.rowsPerSecond = perSecond
	}
	return nil
}

func unescape(text string) string {
	if plain, err := url.PathUnescape(text); err == nil {
		return plain
	}
	return text
}

// loginThrottle slows down the addresses whose logins fail. Keys that have worked before are exempt, so that one caller
// with a stale key does not lock out its neighbours.
type loginThrottle struct {
	mu       sync.Mutex // guards both
	failures map[listen.Owner]*rate.Limiter
	worked   map[[sha256.Size]byte]bool
}

func (l *loginThrottle) authenticate(ctx context.Context, keys Keys, from net.Addr, a address) (access.Principal, error) {
	source := listen.Source(from.String())
	hash := sha256.Sum256([]byte(a.apiKey))
	l.mu.Lock()
	throttled := !l.worked[hash] && l.failures[source] != nil && l.failures[source].Tokens() < 1
	l.mu.Unlock()
	if throttled {
		return access.Principal{}, fault.Retry(fault.LimitExceeded,
			"too many logins from this address have failed; check the API key, and wait before the next")
	}
	p, err := keys.Authenticate(ctx, a.apiKey, a.tenant)

	l.mu.Lock()
	defer l.mu.Unlock()
	if err == nil {
		remember(&l.worked, hash, true)
	} else if fault.Is(err, fault.Unauthorized) {
		delete(l.worked, hash)
		if l.failures[source] == nil {
			remember(&l.failures, source, rate.NewLimiter(1, BeeLoginFailures))
		}
		l.failures[source].Allow()
	}
	return p, err
}

// remember adds to a map, which forgets some other entry when it is full.
func remember[K comparable, V any](m *map[K]V, key K, value V) {
	if *m == nil {
		*m = map[K]V{}
	}
	(*m)[key] = value
	for other := range *m {
		if len(*m) <= BeeLoginMemory {
			return
		}
		if other != key {
			delete(*m, other)
		}
	}
}
