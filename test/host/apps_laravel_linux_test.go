package host

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/test/testbed"
)

const (
	laravelDomain = "app.test"
	laravelFolder = "/var/www/sites/app.test"
)

func testLaravel(t *testing.T, a appServer) {
	a.Run("mkdir -p " + laravelFolder + "; cd " + laravelFolder + `
		mkdir -p shared/storage/app/public shared/storage/sessions shared/storage/views
		echo "APP_KEY=base64:$(openssl rand -base64 32)" >shared/.env`)
	deployLaravel(a, "1")
	site := appArgs{"php_fpm": true, "root": "current/public", "https_redirect": true}
	a.createSite(laravelDomain, site)

	t.Run("a form needs its CSRF token, and the session keeps what it sent", func(t *testing.T) {
		visitor := a.in(t).browse(laravelDomain)
		form := visitor.open("http://app.test/notes", "Note: none")
		form.submit(formFields{"note": "forged", "_token": "wrong"}).has(419)
		form.submit(formFields{"note": "Buy milk"}).at("https://app.test/notes").shows("Note: Buy milk")
		a.in(t).browse(laravelDomain).open("/notes", "Note: none")
	})

	t.Run("an upload is served through the link public/storage", func(t *testing.T) {
		visitor := a.in(t).browse(laravelDomain)
		picture := append(samplePicture(t), incompressible(3<<20)...)
		visitor.open("/notes").submit(formFields{"note": "A view"}, formFile{"picture", "view.png", picture}).
			shows(`<img src="https://app.test/storage/pictures/view.png">`)
		visitor.download("/storage/pictures/view.png", picture)
	})

	t.Run("an uploaded picture is not run as PHP", func(t *testing.T) {
		visitor := a.in(t).browse(laravelDomain)
		picture := append(samplePicture(t), "<?php echo 'answer-', 6 * 7;"...)
		visitor.open("/notes").submit(formFields{}, formFile{"picture", "code.png", picture}).shows("code.png")
		for _, rest := range []string{"", "/x.php", "/x.php/y"} {
			if strings.Contains(visitor.get("/storage/pictures/code.png"+rest).text, "answer-42") {
				t.Errorf("code.png%s ran the picture", rest)
			}
		}
	})

	t.Run("the file of secrets is not served", func(t *testing.T) {
		a := a.in(t)
		a.Run("cd " + laravelFolder + "; install -o www-data -m 644 shared/.env current/public/.env")
		a.browse(laravelDomain).refused("/.env", "/%2eenv", "/storage/.env")
	})

	t.Run("requests arrive as they were sent", func(t *testing.T) { testLaravelRequests(t, a.in(t)) })

	t.Run("redirects and links keep the visitor's port", func(t *testing.T) {
		a := a.in(t)
		_, stop := testbed.ServeProxyWith(a.Dial, a.Listen("127.0.0.1:8443"), "127.0.0.1:443")
		t.Cleanup(stop)
		a.WriteFile(laravelFolder+"/current/public/manual/index.html", "The manual")
		visitor := a.browse("app.test:8443")
		visitor.open("/manual?page=2", "The manual").at("https://app.test:8443/manual/?page=2")
		visitor.open("/notes", "https://app.test:8443/app.css").submit(formFields{"note": "Here"}).at("https://app.test:8443/notes")
	})

	t.Run("an event arrives while its script still runs", func(t *testing.T) {
		a := a.in(t)
		visitor := a.browse(laravelDomain)
		resp, err := visitor.client.Get("https://app.test/events")
		visitor.check(err)
		defer resp.Body.Close()
		events := bufio.NewReader(resp.Body)
		first, err := events.ReadString('\n')
		visitor.check(err)
		a.WriteFile(laravelFolder+"/shared/storage/received", first)
		rest, err := io.ReadAll(events)
		visitor.check(err)
		if got := first + string(rest); got != "data: first\n\ndata: received\n\n" {
			t.Errorf("the events are %q", got)
		}
	})

	t.Run("a long response header is passed on", func(t *testing.T) {
		const size = 7000
		answer := a.in(t).browse(laravelDomain).get(fmt.Sprint("/policy/", size)).has(http.StatusOK)
		if got := len(answer.header.Get("Content-Security-Policy")); got != size {
			t.Errorf("the header has %d bytes", got)
		}
	})

	t.Run("a request may take over a minute", func(t *testing.T) {
		if !*slowRequests {
			t.Skip("needs -slow-requests")
		}
		a.in(t).browse(laravelDomain).open("/report/70", "The report is ready.")
	})

	t.Run("a new release is served when the link moves", func(t *testing.T) {
		a := a.in(t)
		visitor := a.browse(laravelDomain)
		visitor.open("/release", "release 1")
		visitor.open("/notes").submit(formFields{"note": "Before"}).shows("Note: Before")
		deployLaravel(a, "2")
		if a.unit == "apache2" {
			// Apache gives PHP the path with the link in it, and PHP remembers where that led.
			a.job("SERVICE_RELOAD", appArgs{"service": "php-fpm"})
		}
		visitor.open("/release", "release 2")
		visitor.open("/notes", "Note: Before")
	})

	t.Run("max_body and timeout_sec are kept to", func(t *testing.T) {
		a := a.in(t)
		a.changeSite(laravelDomain, site, appArgs{"max_body": 1 << 20, "timeout_sec": 2})
		visitor := a.browse(laravelDomain)
		visitor.post("/api", "application/octet-stream", make([]byte, 1<<20+1)).has(http.StatusRequestEntityTooLarge)
		visitor.get("/report/30").has(http.StatusGatewayTimeout)
	})
}

// deployLaravel installs testdata/laravel as a release, and makes it the current one as deployment tools do.
func deployLaravel(a appServer, release string) {
	a.t.Helper()
	folder := laravelFolder + "/releases/" + release
	for _, name := range []string{"public/index.php", "config/app.php", "routes.php"} {
		code, err := os.ReadFile("testdata/laravel/" + name)
		if err != nil {
			a.t.Fatal(err)
		}
		a.WriteFile(folder+"/"+name, string(code))
	}
	a.WriteFile(folder+"/public/app.css", "p { color: navy }\n")
	a.Run("cd " + folder + `
		mkdir -p bootstrap/cache
		ln -s ../../shared/storage ../../shared/.env .
		ln -s "$PWD/storage/app/public" public/storage
		cd ../..
		ln -s releases/` + release + ` next
		chown -hR www-data: releases shared next
		mv -T next current`)
}

// seenRequest is what the Laravel application saw of a request.
type seenRequest struct {
	Method, URL, Path, Token string
	// Body and Cookies are sizes in bytes.
	Body, Cookies int
}

func testLaravelRequests(t *testing.T, a appServer) {
	see := func(answer *appPage) (seen seenRequest) {
		answer.browser.t.Helper()
		answer.has(http.StatusOK).decode(&seen)
		return seen
	}
	for _, path := range []string{
		"/", "/users/7/edit", "/export.csv", "/files/a%2Fb", "/a%20b/100%25/%3F", "/old/page.php", "/.well-known/webfinger",
		"/icons/folder.gif", "/javascript/jquery/jquery.js", "/server-status", // Debian's Apache has its own use for these.
	} {
		t.Run("path "+path, func(t *testing.T) {
			want := seenRequest{Method: http.MethodGet, URL: "https://app.test" + path + "?q=a%26b", Path: path}
			if got := see(a.in(t).browse(laravelDomain).get(path + "?q=a%26b")); got != want {
				t.Errorf("the application saw %+v, and not %+v", got, want)
			}
		})
	}
	for _, protocol := range []string{"HTTP/1.1", "HTTP/2.0"} {
		t.Run(protocol, func(t *testing.T) {
			visitor := a.in(t).browse(laravelDomain)
			transport := visitor.client.Transport.(*http.Transport)
			transport.ForceAttemptHTTP2 = protocol == "HTTP/2.0"
			for _, method := range []string{http.MethodPost, http.MethodPut, http.MethodPatch, http.MethodDelete, http.MethodOptions} {
				for _, path := range []string{"/api/items", "/"} {
					const size = 200_000
					client := visitor.with("Content-Type", "application/octet-stream")
					// The client cannot tell this reader's length, so it sends no Content-Length.
					answer := client.send(method, path, io.MultiReader(bytes.NewReader(make([]byte, size))))
					if a.unit == "apache2" {
						answer.has(http.StatusLengthRequired)
						answer = client.send(method, path, bytes.NewReader(make([]byte, size)))
					}
					if got := see(answer); got.Method != method || got.Body != size || answer.proto != protocol {
						t.Errorf("%s %s with %d bytes over %s: the application saw %+v", method, path, size, answer.proto, got)
					}
				}
			}
			// Single sign-on brings tokens, cookies and addresses of these sizes.
			token, cookie, query := strings.Repeat("t", 9000), "c="+strings.Repeat("c", 12_000), "?q="+strings.Repeat("q", 9000)
			want := seenRequest{Method: http.MethodGet, URL: "https://app.test/api" + query, Path: "/api", Token: token, Cookies: len(cookie)}
			if got := see(visitor.with("Authorization", "Bearer "+token).with("Cookie", cookie).get("/api" + query)); got != want {
				t.Errorf("the application saw an address of %d bytes, a token of %d and cookies of %d", len(got.URL), len(got.Token), got.Cookies)
			}
		})
	}
}
