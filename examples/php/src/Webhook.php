<?php

declare(strict_types=1);

namespace Yakgate;

/** A delivery whose signature has been checked. */
final readonly class Webhook
{
    private const TOLERANCE_SECONDS = 300;

    /**
     * @param string $id the same when an event is delivered again
     * @param array<string, mixed> $data the Event
     */
    private function __construct(public string $id, public string $type, public array $data)
    {
    }

    /**
     * @param array<string, string|list<string>> $headers from getallheaders() or $request->headers->all()
     * @param string $body exactly as it came
     * @throws ApiError unless the delivery is genuine and recent
     */
    public static function verify(#[\SensitiveParameter] string $secret, array $headers, string $body, ?int $now = null): self
    {
        $key = base64_decode(preg_replace('/^whsec_/', '', trim($secret)), true);
        if ($key === false || $key === '') {
            throw new \InvalidArgumentException('the secret must be the one from the creation of the webhook, whsec_…');
        }
        $headers = array_change_key_case($headers);
        $header = static fn (string $name): string => implode(' ', (array) ($headers["webhook-$name"] ?? []));
        $expected = 'v1,' . base64_encode(hash_hmac('sha256', "{$header('id')}.{$header('timestamp')}.$body", $key, true));
        if (!array_filter(explode(' ', $header('signature')), static fn (string $given): bool => hash_equals($expected, $given))) {
            throw new ApiError('ERR_INVALID_SIGNATURE', 'the signature does not match; check the secret, and pass the body unparsed');
        }
        if (abs(($now ?? time()) - (int) $header('timestamp')) > self::TOLERANCE_SECONDS) {
            throw new ApiError('ERR_REPLAY_DETECTED', 'the delivery is more than five minutes off this clock');
        }
        $event = json_decode($body, true, flags: JSON_THROW_ON_ERROR);
        return new self($header('id'), $event['type'], $event['data']);
    }
}
