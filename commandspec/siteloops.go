package commandspec

import (
	"cmp"
	"fmt"
	"net/url"
	"slices"
	"strings"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// siteRequest is a request to one of a site's names. Its path is decoded.
type siteRequest struct{ host, path string }

// redirectRule is a cleaned redirect in the form in which it is followed.
type redirectRule struct {
	from, to siteRequest
	prefix   bool
	// leaves says that the target may be another site.
	leaves bool
}

func newRedirectRule(r SiteRedirect, names []string) redirectRule {
	rule := redirectRule{from: siteRequest{r.Host, URLPathText(r.From)}, prefix: r.Prefix, leaves: true}
	if to, err := url.Parse(r.To); err == nil {
		rule.to = siteRequest{to.Hostname(), to.Path}
		// A name that only a wildcard of this site matches may be another site's, and so may another port.
		usualPort := to.Port() == "" || to.Port() == map[string]string{"http": "80", "https": "443"}[to.Scheme]
		rule.leaves = to.Host != "" && (!usualPort || !slices.Contains(names, to.Hostname()))
	}
	return rule
}

// follow returns the request that a visitor sends next, if the rule matches.
func (r *redirectRule) follow(request siteRequest) (next siteRequest, matches bool) {
	var rest string
	if r.prefix {
		rest, matches = strings.CutPrefix(request.path, strings.TrimSuffix(r.from.path, "/"))
		matches = matches && (rest == "" || rest[0] == '/')
	} else {
		matches = request.path == r.from.path
	}
	if !matches {
		return next, false
	}
	parent, wildcard := strings.CutPrefix(r.from.host, "*")
	if r.from.host != "" && r.from.host != request.host && (!wildcard || !strings.HasSuffix(request.host, parent)) {
		return next, false
	}
	if strings.HasSuffix(r.to.path, "/") {
		rest = strings.TrimLeft(rest, "/")
	}
	return siteRequest{cmp.Or(r.to.host, request.host), r.to.path + rest}, true
}

// refuseLoops follows each of a site's cleaned redirects as a browser would, and fails if the browser would give up.
func refuseLoops(redirects []SiteRedirect, names []string) error {
	rules, limited := make([]redirectRule, len(redirects)), map[string]bool{}
	for i, r := range redirects {
		rules[i] = newRedirectRule(r, names)
		limited[r.Host] = true
	}
	// A redirect for all names is tried under one that has no redirects of its own, if there is such a name.
	anyName := names[max(0, slices.IndexFunc(names, func(name string) bool { return !limited[name] }))]
	for _, rule := range rules {
		host := cmp.Or(rule.from.host, anyName)
		starts := []siteRequest{{host, rule.from.path}}
		if rule.prefix {
			starts = append(starts, siteRequest{host, strings.TrimSuffix(rule.from.path, "/") + "/any-page"})
		}
		for _, start := range starts {
			if last, endless := followAll(rules, start); endless {
				return fault.Field(fmt.Sprintf("redirects[%d].to", last), "a visitor to %q would go round in a loop, or be redirected over %d times; "+
					"change the target, or limit the redirect to another of the site's names with host", start.host+start.path, siteRedirectHops)
			}
		}
	}
	return nil
}

// followAll reports whether a request is redirected too often. If so, last is the index of the last rule that applied.
func followAll(rules []redirectRule, request siteRequest) (last int, endless bool) {
	for range siteRedirectHops + 1 {
		var next siteRequest
		matches := false
		for i := 0; i < len(rules) && !matches; i++ {
			next, matches = rules[i].follow(request)
			last = i
		}
		if !matches || rules[last].leaves {
			return 0, false
		}
		request = next
	}
	return last, true
}
