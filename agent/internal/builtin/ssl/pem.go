package ssl

import (
	"bytes"
	"crypto"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// normalizePEM repairs what editors, mail and cat do to PEM: byte order marks, other line endings, indentation, and
// markers that share a line with something else.
func normalizePEM(text string) string {
	text = strings.NewReplacer("\ufeff", "", "\r\n", "\n", "\r", "\n",
		"-----BEGIN ", "\n-----BEGIN ", "-----END ", "\n-----END ").Replace(text)
	var out strings.Builder
	for line := range strings.Lines(text) {
		line = strings.TrimSpace(line)
		if marker, ok := strings.CutPrefix(line, "-----"); ok {
			if label, rest, closed := strings.Cut(marker, "-----"); closed {
				out.WriteString("-----" + label + "-----\n")
				line = strings.TrimSpace(rest)
			}
		}
		if line != "" {
			out.WriteString(line + "\n")
		}
	}
	return out.String()
}

// pemBlocks decodes every block. It fails on a broken block, which pem.Decode would silently skip.
func pemBlocks(text string) ([]*pem.Block, error) {
	text = normalizePEM(text)
	var blocks []*pem.Block
	for block, rest := pem.Decode([]byte(text)); block != nil; block, rest = pem.Decode(rest) {
		blocks = append(blocks, block)
	}
	if strings.Count(text, "-----BEGIN") != len(blocks) || strings.Count(text, "-----END") != len(blocks) {
		return nil, errors.New("it is cut short or damaged; paste each block whole, from its BEGIN line to its END line")
	}
	return blocks, nil
}

// parseCertificates returns each certificate once, in the order given.
func parseCertificates(text string) ([]*x509.Certificate, error) {
	blocks, err := pemBlocks(text)
	if err != nil {
		return nil, err
	}
	if len(blocks) > CertificateChain {
		return nil, fmt.Errorf("it holds %d blocks; a chain has at most %d", len(blocks), CertificateChain)
	}
	var certs []*x509.Certificate
	for i, block := range blocks {
		if block.Type != "CERTIFICATE" {
			return nil, fmt.Errorf("block %d is a %.40q, not a certificate", i+1, block.Type)
		}
		cert, err := x509.ParseCertificate(block.Bytes)
		if err != nil {
			return nil, fmt.Errorf("certificate %d is cut short or damaged: %w", i+1, err)
		}
		if !slices.ContainsFunc(certs, cert.Equal) {
			certs = append(certs, cert)
		}
	}
	if len(certs) == 0 {
		return nil, errors.New("it holds no PEM certificate")
	}
	return certs, nil
}

// parseKey parses one private key. Its errors never quote the input.
func parseKey(text string) (crypto.Signer, error) {
	blocks, err := pemBlocks(text)
	if err != nil {
		return nil, err
	}
	blocks = slices.DeleteFunc(blocks, func(b *pem.Block) bool { return !strings.HasSuffix(b.Type, "PRIVATE KEY") })
	if len(blocks) != 1 {
		return nil, fmt.Errorf("it must hold one PEM private key, and holds %d", len(blocks))
	}
	block := blocks[0]
	if strings.HasPrefix(block.Type, "ENCRYPTED") || block.Headers["Proc-Type"] != "" {
		return nil, errors.New("it is encrypted; remove the passphrase with `openssl pkey`")
	}
	if key, err := x509.ParsePKCS1PrivateKey(block.Bytes); err == nil {
		return key, nil
	}
	if key, err := x509.ParseECPrivateKey(block.Bytes); err == nil {
		return key, nil
	}
	key, _ := x509.ParsePKCS8PrivateKey(block.Bytes)
	if signer, ok := key.(crypto.Signer); ok {
		return signer, nil
	}
	return nil, errors.New("it is damaged, or is not an RSA or ECDSA key")
}

func encodeKey(key crypto.Signer) (string, error) {
	der, err := x509.MarshalPKCS8PrivateKey(key)
	return string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der})), err
}

func encodeChain(chain []*x509.Certificate) string {
	var out bytes.Buffer
	for _, cert := range chain {
		out.Write(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert.Raw}))
	}
	return out.String()
}
