package host

import (
	"bytes"
	"cmp"
	"encoding/json"
	"io"
	"maps"
	"mime/multipart"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"slices"
	"strings"
	"testing"

	"golang.org/x/net/html"
)

// appBrowser visits one site as a person does. It keeps cookies, follows redirects and fills in forms.
type appBrowser struct {
	t      *testing.T
	client *http.Client
	site   *url.URL
	// header is sent with every request.
	header http.Header
	// loaded holds the addresses of the stylesheets, scripts and images that have been checked.
	loaded map[string]bool
}

// browse returns a new browser, with no cookies and no connections. Its paths are relative to https://domain/.
func (a appServer) browse(domain string) *appBrowser {
	client := a.visitor(a.roots)
	client.CheckRedirect = nil
	client.Jar, _ = cookiejar.New(nil) // it never fails
	return &appBrowser{
		t: a.t, client: client, site: &url.URL{Scheme: "https", Host: domain, Path: "/"},
		header: http.Header{}, loaded: map[string]bool{},
	}
}

// in returns the same browser for use in a subtest.
func (b *appBrowser) in(t *testing.T) *appBrowser {
	inSubtest := *b
	inSubtest.t = t
	inSubtest.header = b.header.Clone()
	return &inSubtest
}

// with returns the same browser with one more header.
func (b *appBrowser) with(name, value string) *appBrowser {
	changed := b.in(b.t)
	changed.header.Set(name, value)
	return changed
}

func (b *appBrowser) check(err error) {
	b.t.Helper()
	if err != nil {
		b.t.Fatal(err)
	}
}

// send makes a request, and returns the answer whatever its status is.
func (b *appBrowser) send(method, address string, body io.Reader) *appPage {
	b.t.Helper()
	target, err := b.site.Parse(address)
	b.check(err)
	req, err := http.NewRequestWithContext(b.t.Context(), method, target.String(), body)
	b.check(err)
	req.Header = b.header.Clone()
	resp, err := b.client.Do(req)
	b.check(err)
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	b.check(err)
	return &appPage{
		browser: b, url: resp.Request.URL, status: resp.StatusCode, proto: resp.Proto, header: resp.Header, text: string(text),
	}
}

func (b *appBrowser) get(address string) *appPage {
	b.t.Helper()
	return b.send(http.MethodGet, address, nil)
}

// open gets a page that must show these texts, with all its stylesheets, scripts and images.
func (b *appBrowser) open(address string, texts ...string) *appPage {
	b.t.Helper()
	return b.get(address).shows(texts...)
}

// download checks that an address serves exactly this file.
func (b *appBrowser) download(address string, want []byte) {
	b.t.Helper()
	if got := b.get(address).has(http.StatusOK).text; got != string(want) {
		b.t.Fatalf("%s served %d bytes that are not the %d bytes of the file", address, len(got), len(want))
	}
}

// refused checks that none of these addresses is served.
func (b *appBrowser) refused(addresses ...string) {
	b.t.Helper()
	for _, address := range addresses {
		if p := b.get(address); p.status != http.StatusForbidden && p.status != http.StatusNotFound {
			b.t.Errorf("%s answered %d, and not 403 or 404:\n%.300s", address, p.status, p.text)
		}
	}
}

// appPage is an answer, after any redirects.
type appPage struct {
	browser *appBrowser
	url     *url.URL
	status  int
	proto   string
	header  http.Header
	text    string
}

// has checks the status, and that the body has each text.
func (p *appPage) has(status int, texts ...string) *appPage {
	p.browser.t.Helper()
	if p.status != status {
		p.browser.t.Fatalf("%s answered %d, and not %d:\n%s", p.url, p.status, status, p.excerpt())
	}
	for _, text := range texts {
		if !strings.Contains(p.text, text) {
			p.browser.t.Fatalf("%s does not have %q:\n%s", p.url, text, p.excerpt())
		}
	}
	return p
}

// at checks the address at which the redirects ended.
func (p *appPage) at(address string) *appPage {
	p.browser.t.Helper()
	if p.url.String() != address {
		p.browser.t.Fatalf("the browser is at %s, and not at %s", p.url, address)
	}
	return p
}

// shows checks that the page has each text, and that its stylesheets, scripts and images load.
func (p *appPage) shows(texts ...string) *appPage {
	b := p.browser
	b.t.Helper()
	p.has(http.StatusOK, texts...)
	for node := range p.parse().Descendants() {
		var address, mediaType string
		switch {
		case node.Data == "link" && htmlAttr(node, "rel") == "stylesheet":
			address, mediaType = htmlAttr(node, "href"), "text/css"
		case node.Data == "script":
			address, mediaType = htmlAttr(node, "src"), "javascript"
		case node.Data == "img":
			address, mediaType = htmlAttr(node, "src"), "image/"
		}
		target, err := p.url.Parse(address)
		b.check(err)
		if address == "" || target.Hostname() != p.url.Hostname() || b.loaded[target.String()] {
			continue
		}
		b.loaded[target.String()] = true
		if target.Scheme != p.url.Scheme {
			b.t.Errorf("%s names %s, which a browser blocks as mixed content", p.url, target)
		}
		// The type matters, because a site may answer for a missing file with its front page.
		asset := b.get(target.String())
		if got := asset.header.Get("Content-Type"); asset.status != http.StatusOK || !strings.Contains(got, mediaType) {
			b.t.Errorf("%s needs %s, which answered %d with the type %q", p.url, target, asset.status, got)
		}
	}
	return p
}

// decode reads the body as JSON.
func (p *appPage) decode(into any) {
	p.browser.t.Helper()
	if err := json.Unmarshal([]byte(p.text), into); err != nil {
		p.browser.t.Fatalf("%s: %v\n%s", p.url, err, p.excerpt())
	}
}

func (p *appPage) parse() *html.Node {
	p.browser.t.Helper()
	document, err := html.Parse(strings.NewReader(p.text))
	p.browser.check(err)
	return document
}

// excerpt returns the start of the page's visible text, for a failure's message.
func (p *appPage) excerpt() string {
	var words []string
	for node := range p.parse().Descendants() {
		if node.Type == html.TextNode && node.Parent.Data != "script" && node.Parent.Data != "style" {
			words = append(words, strings.Fields(node.Data)...)
		}
	}
	text := strings.Join(words, " ")
	return text[:min(len(text), 2000)]
}

func htmlAttr(node *html.Node, name string) string {
	for _, attr := range node.Attr {
		if attr.Key == name {
			return attr.Val
		}
	}
	return ""
}

// formFields are what a person enters in a form.
type formFields map[string]string

// formFile is a file that a person picks in a form.
type formFile struct {
	field, name string
	content     []byte
}

// submit fills in the first form that has all these fields, and posts it with its other inputs as they are.
func (p *appPage) submit(fields formFields, files ...formFile) *appPage {
	b := p.browser
	b.t.Helper()
	needed := slices.Collect(maps.Keys(fields))
	for _, file := range files {
		needed = append(needed, file.field)
	}
	action, values := p.form(needed)
	maps.Copy(values, fields)
	if len(files) == 0 {
		query := url.Values{}
		for name, value := range values {
			query.Set(name, value)
		}
		return b.post(action, "application/x-www-form-urlencoded", []byte(query.Encode()))
	}
	var body bytes.Buffer
	parts := multipart.NewWriter(&body)
	for name, value := range values {
		b.check(parts.WriteField(name, value))
	}
	for _, file := range files {
		part, err := parts.CreateFormFile(file.field, file.name)
		b.check(err)
		_, err = part.Write(file.content)
		b.check(err)
	}
	b.check(parts.Close())
	return b.post(action, parts.FormDataContentType(), body.Bytes())
}

func (b *appBrowser) post(address, contentType string, body []byte) *appPage {
	b.t.Helper()
	answer := b.with("Content-Type", contentType).send(http.MethodPost, address, bytes.NewReader(body))
	answer.browser = b
	return answer
}

// form finds the first form that has all these fields. It returns the form's address and its inputs' values.
func (p *appPage) form(needed []string) (action string, values formFields) {
	p.browser.t.Helper()
	for form := range p.parse().Descendants() {
		if form.Type != html.ElementNode || form.Data != "form" {
			continue
		}
		values = formFields{}
		missing := slices.Clone(needed)
		for field := range form.Descendants() {
			name := htmlAttr(field, "name")
			missing = slices.DeleteFunc(missing, func(other string) bool { return other == name })
			if field.Data == "input" && name != "" && isSent(field) {
				values[name] = inputValue(field)
			}
		}
		if len(missing) == 0 {
			target, err := p.url.Parse(htmlAttr(form, "action"))
			p.browser.check(err)
			return target.String(), values
		}
	}
	p.browser.t.Fatalf("%s has no form with the fields %v:\n%s", p.url, needed, p.excerpt())
	return "", nil
}

func inputValue(input *html.Node) string {
	if htmlAttr(input, "type") == "checkbox" {
		return cmp.Or(htmlAttr(input, "value"), "on")
	}
	return htmlAttr(input, "value")
}

// isSent reports whether a browser sends an input that nobody has touched.
func isSent(input *html.Node) bool {
	switch htmlAttr(input, "type") {
	case "submit", "button", "file":
		return false
	case "checkbox", "radio":
		return slices.ContainsFunc(input.Attr, func(attr html.Attribute) bool { return attr.Key == "checked" })
	}
	return true
}
