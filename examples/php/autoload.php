<?php

// For programs that do not use Composer.

declare(strict_types=1);

spl_autoload_register(static function (string $class): void {
    if (preg_match('/^Yakgate\\\\(\w+)$/D', $class, $match) && is_file($file = __DIR__ . "/src/$match[1].php")) {
        require $file;
    }
});
