<?php

declare(strict_types=1);

namespace Yakgate;

/** Why a call failed, or why a job did not succeed. */
final class ApiError extends \RuntimeException
{
    /**
     * @param string $errorCode such as ERR_NOT_FOUND
     * @param bool $retryable whether the same request may succeed later
     * @param array<string, string> $details
     */
    public function __construct(
        public readonly string $errorCode,
        string $message,
        public readonly bool $retryable = false,
        public readonly array $details = [],
    ) {
        parent::__construct($message);
    }

    /** @param array<string, mixed> $json */
    public static function fromJson(array $json): self
    {
        return new self((string) $json['code'], $json['message'] ?? '', $json['retryable'] ?? false, $json['details'] ?? []);
    }
}
