<?php

declare(strict_types=1);

return [
    'default' => 'file',
    'deprecations' => 'null',
    'channels' => [
        'file' => ['driver' => 'single', 'path' => base_path('laravel.log')],
        'null' => ['driver' => 'monolog', 'handler' => Monolog\Handler\NullHandler::class],
    ],
];
