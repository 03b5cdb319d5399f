package guides

import (
	"fmt"
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/yakgate/yakgate/test/testbed"
)

var (
	codeBlockPattern = regexp.MustCompile("(?ms)^ *```.*?^ *```")
	codeSpanPattern  = regexp.MustCompile("`[^`]*`")
	// linkPattern matches the target of an inline link or image, of a link definition, and of an HTML element.
	linkPattern        = regexp.MustCompile(`(?m)(?:\]\(|^\[[^\]]+\]: +|\b(?:href|src)=")([^\s)"]+)`)
	schemePattern      = regexp.MustCompile(`^[a-z]+:`)
	headingPattern     = regexp.MustCompile(`(?m)^#+ +(.+)$`)
	punctuationPattern = regexp.MustCompile(`[^\pL\pN _-]`)
)

func TestEveryRelativeLinkResolves(t *testing.T) {
	t.Parallel()
	broken, checked := brokenLinks(t, os.DirFS(testbed.Root(t)))
	for _, link := range broken {
		t.Error(link)
	}
	if checked < 100 {
		t.Errorf("the pages seem to have only %d relative links", checked)
	}
}

func TestAMissingFileOrHeadingIsABrokenLink(t *testing.T) {
	t.Parallel()
	broken, _ := brokenLinks(t, fstest.MapFS{
		"a.md": {Data: []byte("# Top\n[ok](#top) [ok](docs) [ok](docs/b.md#what-all-counts-1) [ok](https://example.com)\n" +
			"`[code](none.md)` [bad](b.md) [bad](docs/b.md#comment) <img src=\"none.png\">\n")},
		"docs/b.md": {Data: []byte("## What `all` counts\n## What `all` counts\n```sh\n# comment\n```\n" +
			"[ok](../a.md#top) [bad](#top)\n")},
	})
	want := []string{
		"a.md links to b.md: there is no such file",
		"a.md links to docs/b.md#comment: there is no such heading",
		"a.md links to none.png: there is no such file",
		"docs/b.md links to #top: there is no such heading",
	}
	if !slices.Equal(broken, want) {
		t.Errorf("got %q\nwant %q", broken, want)
	}
}

// brokenLinks checks the relative links of every Markdown file, and returns a line for each that does not resolve.
func brokenLinks(t *testing.T, root fs.FS) (broken []string, checked int) {
	t.Helper()
	for _, page := range markdownFiles(t, root) {
		text := codeSpanPattern.ReplaceAllString(withoutCodeBlocks(t, root, page), "")
		for _, match := range linkPattern.FindAllStringSubmatch(text, -1) {
			link := match[1]
			if schemePattern.MatchString(link) {
				continue
			}
			checked++
			file, anchor, _ := strings.Cut(link, "#")
			target := page
			if file != "" {
				target = path.Join(path.Dir(page), file)
			}
			if _, err := fs.Stat(root, target); err != nil {
				broken = append(broken, fmt.Sprintf("%s links to %s: there is no such file", page, link))
			} else if anchor != "" && !anchors(withoutCodeBlocks(t, root, target))[anchor] {
				broken = append(broken, fmt.Sprintf("%s links to %s: there is no such heading", page, link))
			}
		}
	}
	return broken, checked
}

func markdownFiles(t *testing.T, root fs.FS) (pages []string) {
	t.Helper()
	err := fs.WalkDir(root, ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && name != "." && name != ".github" && strings.HasPrefix(entry.Name(), "."):
			return fs.SkipDir // version control and caches
		case path.Ext(name) == ".md":
			pages = append(pages, name)
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	return pages
}

func withoutCodeBlocks(t *testing.T, root fs.FS, page string) string {
	t.Helper()
	text, err := fs.ReadFile(root, page)
	if err != nil {
		t.Fatal(err)
	}
	return codeBlockPattern.ReplaceAllString(string(text), "")
}

// anchors returns the anchors that GitHub gives to a page's headings. A repeated heading gets a number.
func anchors(page string) map[string]bool {
	found := map[string]bool{}
	for _, heading := range headingPattern.FindAllStringSubmatch(page, -1) {
		base := strings.ReplaceAll(punctuationPattern.ReplaceAllString(strings.ToLower(heading[1]), ""), " ", "-")
		anchor := base
		for n := 1; found[anchor]; n++ {
			anchor = fmt.Sprintf("%s-%d", base, n)
		}
		found[anchor] = true
	}
	return found
}
