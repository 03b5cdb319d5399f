version: "2"
run:
  timeout: 15m
  allow-parallel-runners: true
linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - durationcheck
    - errname
    - errorlint
    - gochecknoinits
    - gocritic
    - gosec
    - nilerr
    - nolintlint
    - revive
    - unconvert
    - usestdlibvars
  settings:
    errcheck:
      exclude-functions:
        - fmt.Fprint
        - fmt.Fprintf
        - fmt.Fprintln
    gosec:
      excludes:
        - G104 # errcheck's job
        - G115 # every integer conversion, bounded or not
        - G204 # running programs is the agent's job
        - G304 # and so is opening the files that a user names
        - G702 # G204 by taint analysis
        - G703 # G304 by taint analysis
        - G704 # dialling the address that a user names, by taint analysis
        - G705 # any write of a reply, by taint analysis; none is HTML
        - G404 # math/rand is for jitter; secrets use crypto/rand
    nolintlint:
      allow-unused: true # some of gosec's findings come and go between runs
      require-explanation: true
      require-specific: true
    revive:
      rules:
        - name: context-as-argument
          arguments: [{allowTypesBefore: "*testing.T,testing.TB"}]
        - name: error-return
        - name: error-strings
        - name: exported
          arguments: [disableChecksOnMethods, disableStutteringCheck]
        - name: indent-error-flow
        - name: package-comments
        - name: receiver-naming
        - name: unreachable-code
        - name: var-naming
  exclusions:
    presets: [std-error-handling]
    rules:
      # Tests write files with everyday modes and hold made-up secrets.
      - path: _test\.go
        linters: [gosec]
formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/yakgate/yakgate]
