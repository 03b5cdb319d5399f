package host

import (
	"archive/zip"
	"bytes"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/test/testbed"
)

const (
	wordPressDomain = "blog.test"
	wordPressRoot   = "/var/www/sites/blog.test/public"
)

func testWordPress(t *testing.T, a appServer) {
	a.addCustomer("alice")
	site := appArgs{"php_fpm": "alice", "https_redirect": true, "deny": []string{"/wp-content/uploads/*.php"}}
	a.createSite(wordPressDomain, site)
	installWordPress(a)

	admin := a.browse(wordPressDomain)
	admin.open("http://blog.test/wp-admin/", "Log In").
		submit(formFields{"log": "admin", "pwd": appPassword}).
		at("https://blog.test/wp-admin/").shows("Dashboard")
	admin.open("/wp-admin/options-permalink.php").
		submit(formFields{"selection": "/%postname%/"}).shows("/%postname%/")
	// WordPress's own scripts prove to its API with this value that they belong to the session.
	scripts := admin.with("X-WP-Nonce", admin.get("/wp-admin/admin-ajax.php?action=rest-nonce").has(http.StatusOK).text)

	t.Run("another customer's script cannot read or write the settings", func(t *testing.T) {
		a := a.in(t)
		a.addCustomer("bob")
		a.changeSite("bob.test", appArgs{"php_fpm": "bob"})
		a.WriteFile("/var/www/sites/bob.test/public/index.php", `<?php $file = "`+wordPressRoot+`/wp-config.php";
			echo trim(shell_exec("id -un")), " reads: ", (int) is_readable($file), ", writes: ", (int) is_writable($file);`)
		a.browse("bob.test").get("http://bob.test/").has(http.StatusOK, "bob reads: 0, writes: 0")
	})

	t.Run("permalinks are served over HTTP/2 after a redirect to HTTPS", func(t *testing.T) {
		visitor := a.in(t).browse(wordPressDomain)
		post := visitor.open("http://blog.test/hello-world/?from=a%20b&x=1", "Welcome to WordPress")
		post.at("https://blog.test/hello-world/?from=a%20b&x=1")
		if post.proto != "HTTP/2.0" {
			t.Errorf("the page came over %s", post.proto)
		}
		visitor.open("/", "Hello world!")
		visitor.open("/?p=1").at("https://blog.test/hello-world/")
		visitor.open("/wp-admin", "Log In") // the web server adds the slash
		visitor.get("/feed/").has(http.StatusOK, "<rss", "https://blog.test/hello-world/")
		visitor.get("/robots.txt").has(http.StatusOK, "Disallow: /wp-admin/")
		visitor.get("/no-such-post/").has(http.StatusNotFound, "Page not found")
	})

	t.Run("a 20 MB upload arrives whole", func(t *testing.T) {
		admin := admin.in(t)
		archive := zipOf(t, incompressible(20<<20))
		admin.open("/wp-admin/media-new.php").
			submit(formFields{"html-upload": "Upload"}, formFile{"async-upload", "album.zip", archive}).shows("Media Library")
		var media []wordPressMedia
		admin.get("/wp-json/wp/v2/media?search=album").has(http.StatusOK).decode(&media)
		if len(media) != 1 {
			t.Fatalf("the library has %v", media)
		}
		visitor := a.in(t).browse(wordPressDomain)
		visitor.download(media[0].URL, archive)
		visitor.with("Range", "bytes=1000-1099").get(media[0].URL).has(http.StatusPartialContent, string(archive[1000:1100]))
	})

	t.Run("the REST API takes an application password", func(t *testing.T) {
		testWordPressAPI(t, a.in(t), scripts.in(t))
	})

	t.Run("WordPress reaches itself and runs its scheduled work", func(t *testing.T) {
		a := a.in(t)
		scripts.in(t).get("/wp-json/wp-site-health/v1/tests/loopback-requests").has(http.StatusOK, `"status":"good"`)
		// Publishing marks a post with _encloseme, and only a run of wp-cron.php removes the mark.
		scripts.in(t).post("/wp-json/wp/v2/posts", "application/json", []byte(`{"title": "Later", "status": "publish"}`)).
			has(http.StatusCreated)
		visitor := a.browse(wordPressDomain)
		testbed.Eventually(t, "a visit to start wp-cron.php", func() bool {
			// WordPress gives its call one second, and then holds this lock for a minute. A busy machine may need longer.
			a.sql("DELETE FROM blog.wp_options WHERE option_name = '_transient_doing_cron'")
			visitor.get("/robots.txt").has(http.StatusOK)
			return a.sql("SELECT COUNT(*) FROM blog.wp_postmeta WHERE meta_key = '_encloseme'") == "0"
		})
	})

	t.Run("a script among the uploads is not run", func(t *testing.T) {
		a := a.in(t)
		a.WriteFile(wordPressRoot+"/wp-content/uploads/2020/01/script.php", "<?php echo 'ran';")
		a.browse(wordPressDomain).refused("/wp-content/uploads/2020/01/script.php", "/wp-content/uploads/2020/01/script.php/x.png")
	})

	t.Run("headers and redirects apply beside the permalinks", func(t *testing.T) {
		a := a.in(t)
		a.changeSite(wordPressDomain, site, appArgs{
			"hsts": true, "headers": map[string]string{"X-Robots-Tag": "noindex"},
			"redirects": []appArgs{{"from": "/first-post.html", "to": "/hello-world/"}},
		})
		visitor := a.browse(wordPressDomain)
		visitor.open("/first-post.html", "Welcome to WordPress").at("https://blog.test/hello-world/")
		// WordPress sends an X-Robots-Tag of its own from its API.
		for _, address := range []string{"/", "/hello-world/", "/no-such-post/", "/wp-includes/css/dashicons.css", "/wp-json/"} {
			header := visitor.get(address).header
			if !slices.Equal(header.Values("X-Robots-Tag"), []string{"noindex"}) || header.Get("Strict-Transport-Security") == "" {
				t.Errorf("%s has the headers %v", address, header)
			}
		}
	})

	t.Run("the dashboard works behind basic_auth", func(t *testing.T) {
		a := a.in(t)
		a.changeSite(wordPressDomain, site, appArgs{"basic_auth": []appArgs{{"user": "client", "password": "a preview"}}})
		stranger := a.browse(wordPressDomain)
		for _, address := range []string{"http://blog.test/", "/hello-world/", "/wp-login.php", "/wp-includes/css/dashicons.css"} {
			// A password must never be asked for over HTTP.
			if answer := stranger.get(address).has(http.StatusUnauthorized); answer.url.Scheme != "https" {
				t.Errorf("%s asks for the password", answer.url)
			}
		}
		stranger.with("Authorization", basicCredentials("client", "wrong")).get("/").has(http.StatusUnauthorized)
		client := stranger.with("Authorization", basicCredentials("client", "a preview"))
		client.get("/wp-json/wp/v2/posts").has(http.StatusOK, "Hello world!")
		client.open("/wp-admin/").submit(formFields{"log": "admin", "pwd": appPassword}).shows("Dashboard")
	})

	t.Run("a suspended site comes back as it was", func(t *testing.T) {
		a := a.in(t)
		a.changeSite(wordPressDomain, site, appArgs{"suspended": true})
		visitor := a.browse(wordPressDomain)
		for _, address := range []string{"http://blog.test/", "/hello-world/", "/wp-login.php", "/wp-includes/css/dashicons.css"} {
			visitor.get(address).has(http.StatusServiceUnavailable)
		}
		a.changeSite(wordPressDomain, site)
		admin.client.CloseIdleConnections()
		admin.in(t).open("/wp-admin/", "Dashboard")
	})
}

// installWordPress copies Debian's WordPress into the site, and goes through its installer.
func installWordPress(a appServer) {
	a.t.Helper()
	a.createDatabase("blog")
	a.Run("cd " + wordPressRoot + `
		cp -rL /usr/share/wordpress/. .
		rm wp-config.php
		chown -R alice: .
		chown alice:www-data ..
		chmod 750 ..`)
	installer := a.browse(wordPressDomain)
	installer.open("/wp-admin/setup-config.php?step=1&noapi").
		submit(formFields{"dbname": "blog", "uname": "blog", "pwd": appPassword}).shows("Run the installation")
	// The host has no route to wordpress.org, so WordPress is told to call only itself.
	a.Run(`sed -i "1a define('WP_HTTP_BLOCK_EXTERNAL', true);" ` + wordPressRoot + "/wp-config.php")
	installer.open("http://blog.test/").at("https://blog.test/wp-admin/install.php").submit(formFields{
		"weblog_title": "A blog", "user_name": "admin", "admin_email": "admin@blog.test",
		"admin_password": appPassword, "admin_password2": appPassword,
	}).shows("Success!")
}

type wordPressMedia struct {
	URL string `json:"source_url"`
}

// testWordPressAPI writes a post as a program does, with no cookie. So the Authorization header must reach PHP.
func testWordPressAPI(t *testing.T, a appServer, scripts *appBrowser) {
	var created struct{ Password string }
	scripts.post("/wp-json/wp/v2/users/me/application-passwords", "application/json", []byte(`{"name": "panel"}`)).
		has(http.StatusCreated).decode(&created)
	visitor := a.browse(wordPressDomain)
	visitor.get("/wp-json/wp/v2/users/me").has(http.StatusUnauthorized, "rest_not_logged_in")
	program := visitor.with("Authorization", basicCredentials("admin", created.Password))

	var picture wordPressMedia
	program.with("Content-Disposition", `attachment; filename="view.png"`).
		post("/wp-json/wp/v2/media", "image/png", samplePicture(t)).has(http.StatusCreated).decode(&picture)
	draft, err := json.Marshal(map[string]string{"title": "Привет мир", "status": "publish", "content": `<img src="` + picture.URL + `">`})
	program.check(err)
	var post struct {
		ID   int
		Link string
	}
	program.post("/wp-json/wp/v2/posts", "application/json", draft).has(http.StatusCreated).decode(&post)
	if !strings.HasPrefix(post.Link, "https://blog.test/%d0%bf") {
		t.Fatalf("the post's link is %s", post.Link)
	}
	visitor.open(post.Link, "Привет мир", picture.URL)

	address := fmt.Sprintf("/wp-json/wp/v2/posts/%d", post.ID)
	program.with("Content-Type", "application/json").
		send(http.MethodPut, address, strings.NewReader(`{"title": "Second thoughts"}`)).has(http.StatusOK)
	visitor.get(address).has(http.StatusOK, "Second thoughts")
	program.send(http.MethodDelete, address+"?force=true", nil).has(http.StatusOK)
	visitor.get(post.Link).has(http.StatusNotFound)
}

// basicCredentials returns the value of an Authorization header.
func basicCredentials(user, password string) string {
	return "Basic " + base64.StdEncoding.EncodeToString([]byte(user+":"+password))
}

// zipOf returns an archive that holds the content without compression.
func zipOf(t *testing.T, content []byte) []byte {
	t.Helper()
	var archive bytes.Buffer
	files := zip.NewWriter(&archive)
	file, err := files.CreateHeader(&zip.FileHeader{Name: "content", Method: zip.Store})
	if err != nil {
		t.Fatal(err)
	}
	_, err = file.Write(content)
	if err := errors.Join(err, files.Close()); err != nil {
		t.Fatal(err)
	}
	return archive.Bytes()
}
