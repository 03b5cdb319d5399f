package commandspec

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// SiteSettings are the args of SITE_CREATE that say how a site answers. The zero value means the defaults, and adds
// nothing to the JSON of the args.
type SiteSettings struct {
	HTTPSRedirect bool              `json:"https_redirect,omitempty"`
	HSTS          HSTS              `json:"hsts,omitzero"`
	MaxBody       ByteSize          `json:"max_body,omitempty"`
	TimeoutSec    int               `json:"timeout_sec,omitempty"`
	Headers       map[string]string `json:"headers,omitempty"`
	Redirects     []SiteRedirect    `json:"redirects,omitempty"`
	BasicAuth     []SiteUser        `json:"basic_auth,omitempty"`
	Deny          []string          `json:"deny,omitempty"`
	Suspended     bool              `json:"suspended,omitempty"`
}

// WithDefaults returns the settings with the default size and timeout in place of those that are not set.
func (s SiteSettings) WithDefaults() SiteSettings {
	if s.MaxBody == 0 {
		s.MaxBody = siteBodyBytes
	}
	if s.TimeoutSec == 0 {
		s.TimeoutSec = int(siteTimeout.Seconds())
	}
	return s
}

// HSTS is a site's Strict-Transport-Security policy. In JSON it is true, false or an object.
type HSTS struct {
	Enabled bool `json:"-"`
	// MaxAgeSec may be 0, which makes browsers forget an earlier policy.
	MaxAgeSec         int  `json:"max_age_sec"`
	IncludeSubdomains bool `json:"include_subdomains,omitempty"`
	Preload           bool `json:"preload,omitempty"`
}

// hstsFields is HSTS without its JSON methods.
type hstsFields HSTS

// hstsYear is the default max-age, and the least that the browsers' preload list accepts.
const hstsYear = 365 * 24 * 60 * 60

func (h *HSTS) UnmarshalJSON(data []byte) error {
	*h = HSTS{Enabled: true, MaxAgeSec: hstsYear}
	switch string(data) {
	case "true":
		return nil
	case "false", "null":
		*h = HSTS{}
		return nil
	}
	return json.Unmarshal(data, (*hstsFields)(h))
}

func (h HSTS) MarshalJSON() ([]byte, error) {
	if !h.Enabled || h == (HSTS{Enabled: true, MaxAgeSec: hstsYear}) {
		return json.Marshal(h.Enabled)
	}
	return json.Marshal(hstsFields(h))
}

// Header returns the value of the header, or "" if the policy is off.
func (h HSTS) Header() string {
	if !h.Enabled {
		return ""
	}
	value := "max-age=" + strconv.Itoa(h.MaxAgeSec)
	if h.IncludeSubdomains {
		value += "; includeSubDomains"
	}
	if h.Preload {
		value += "; preload"
	}
	return value
}

// ByteSize is a number of bytes. In JSON it is a number, or a string such as "64m". The units are powers of 1024.
type ByteSize int64

var (
	sizeText     = lazyPattern(`^([0-9]{1,12}) ?(?:([kmg])i?)?b?$`)
	errSiteBytes = fmt.Errorf(`give a size from 1k to %dg, as a number of bytes or as text such as "64m", with no fraction: write 1.5g as "1536m"`, siteLargestBodyBytes>>30)
)

func (b *ByteSize) UnmarshalJSON(data []byte) error {
	if string(data) == "null" {
		return nil
	}
	parts := sizeText().FindStringSubmatch(strings.ToLower(strings.Trim(string(data), `" `)))
	if parts == nil {
		return errSiteBytes
	}
	shift := map[string]int{"k": 10, "m": 20, "g": 30}[parts[2]]
	n, err := strconv.ParseInt(parts[1], 10, 64)
	if err != nil || n > siteLargestBodyBytes>>shift || n<<shift < 1<<10 {
		return errSiteBytes
	}
	*b = ByteSize(n << shift)
	return nil
}

// SiteUser may sign in to a site that has basic_auth.
type SiteUser struct {
	User string `json:"user"`
	// Password is secret. If it is empty, a user that the site already has keeps the current password.
	Password string `json:"password,omitempty"`
}

// clean validates the settings of a site with these names, and puts each in one form.
func (s *SiteSettings) clean(names []string) error {
	if s.HSTS.Preload && (!s.HSTS.IncludeSubdomains || s.HSTS.MaxAgeSec < hstsYear) {
		return fault.Field("hsts", "preload needs include_subdomains, and a max_age_sec of at least %d", hstsYear)
	}
	if err := s.cleanHeaders(); err != nil {
		return err
	}
	for i := range s.Redirects {
		if err := s.Redirects[i].clean(fmt.Sprintf("redirects[%d]", i), names); err != nil {
			return err
		}
	}
	if err := refuseLoops(s.Redirects, names); err != nil {
		return err
	}
	for i, entry := range s.Deny {
		cleaned, err := cleanDenied(entry)
		if err != nil {
			return fault.Field(fmt.Sprintf("deny[%d]", i), "%w", err)
		}
		s.Deny[i] = cleaned
	}
	return s.cleanUsers()
}

var headerName = lazyPattern(`^[A-Za-z][A-Za-z0-9_.-]{0,99}$`)

// reservedHeaders describe one response or its connection, so one value for a whole site would corrupt responses.
var reservedHeaders = []string{
	"connection", "content-encoding", "content-length", "content-range", "content-type", "date", "etag", "keep-alive",
	"last-modified", "location", "proxy-connection", "server", "set-cookie", "status", "te", "trailer",
	"transfer-encoding", "upgrade", "www-authenticate",
}

func (s *SiteSettings) cleanHeaders() error {
	seen, size := map[string]string{}, 0
	for _, name := range slices.Sorted(maps.Keys(s.Headers)) {
		lower, value := strings.ToLower(name), strings.Trim(s.Headers[name], " ")
		var err error
		switch {
		case !headerName().MatchString(name):
			err = errors.New("a header's name begins with a letter, and has at most 100 letters, digits, dots, hyphens and underscores")
		case slices.Contains(reservedHeaders, lower):
			err = errors.New("the web server or the application sets this header for each response; leave it out")
		case lower == "strict-transport-security" && s.HSTS.Enabled:
			err = errors.New("hsts sets this header too; give only one of them")
		case seen[lower] != "":
			err = fmt.Errorf("it is the same header as %s; join the values with a comma", seen[lower])
		case strings.ContainsFunc(value, unicode.IsControl):
			err = errors.New("a header's value is one line, with no tab or other control character")
		case len(value) > siteHeaderBytes:
			err = fmt.Errorf("a header's value has at most %d bytes", siteHeaderBytes)
		}
		if err != nil {
			return fault.Field(child("headers", name), "%w", err)
		}
		seen[lower] = name
		s.Headers[name] = value
		size += len(name) + len(value)
	}
	if size > siteHeadersBytes {
		return fault.Field("headers", "together they have %d bytes, and the limit is %d", size, siteHeadersBytes)
	}
	return nil
}

var siteUserName = lazyPattern(`^[\pL\pN_][\pL\pM\pN_.@+-]*$`)

func (s *SiteSettings) cleanUsers() error {
	seen := map[string]bool{}
	for i, u := range s.BasicAuth {
		field := fmt.Sprintf("basic_auth[%d]", i)
		switch {
		case !siteUserName().MatchString(u.User):
			return fault.Field(field+".user", "a name begins with a letter, a digit or _, and may also hold . @ + -")
		case seen[u.User]:
			return fault.Field(field+".user", "%s is listed twice", u.User)
		case len(u.Password) > sitePasswordBytes:
			return fault.Field(field+".password", "a password has at most %d bytes", sitePasswordBytes)
		case strings.ContainsFunc(u.Password, unicode.IsControl):
			return fault.Field(field+".password", "it holds a line end or another control character, which a browser cannot send")
		}
		seen[u.User] = true
	}
	return nil
}
