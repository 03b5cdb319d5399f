<?php

// A panel in Debian's Laravel, with the classes of examples/php/laravel. Run it in a copy of its folder.
//
// CLIENT is the folder examples/php, PROFILE is a gateway's profile, and DB_SOCKET and DB_NAME name the database.

declare(strict_types=1);

require 'Illuminate/autoload.php';
require getenv('CLIENT') . '/autoload.php';

spl_autoload_register(static function (string $class): void {
    foreach ([__DIR__ . '/app', getenv('CLIENT') . '/laravel'] as $folder) {
        $file = "$folder/" . class_basename($class) . '.php';
        if (str_starts_with($class, 'App\\') && is_file($file)) {
            require $file;
        }
    }
});

$app = new Illuminate\Foundation\Application(__DIR__);
$app->singleton(Illuminate\Contracts\Console\Kernel::class, Illuminate\Foundation\Console\Kernel::class);
$app->singleton(Illuminate\Contracts\Debug\ExceptionHandler::class, Illuminate\Foundation\Exceptions\Handler::class);
exit($app->make(Illuminate\Contracts\Console\Kernel::class)->handle(
    new Symfony\Component\Console\Input\ArgvInput(),
    new Symfony\Component\Console\Output\ConsoleOutput(),
));
