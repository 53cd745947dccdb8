#!/usr/bin/env perl

# The image that the Dockerfile built: with its own nginx.conf, and with what compose.yaml mounts.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/../lib";

use CPAN::Meta::YAML;
use IO::Socket::INET;
use List::Util qw(uniq);
use POSIX qw(WNOHANG);
use Test::More;

use SignedUrls::Http;
use SignedUrls::Nginx;
use SignedUrls::Sign;

# It finds nginx by its title, which is safe only in the process namespace that scripts/systems/image makes.
die "run this through scripts/test --systems image\n" if slurp('/proc/1/cmdline') !~ m{scripts/systems/image};

my $image   = $ENV{TEST_IMAGE};
my $service = CPAN::Meta::YAML->read("$ROOT/compose.yaml")->[0]{services}{nginx};
my ($port)  = $service->{ports}[0] =~ /(\d+)$/;
my $hello   = slurp("$ROOT/packaging/container/files/hello.txt");
my $t       = SignedUrls::Nginx->new;

# nginx opens /dev/stdout anew. Docker gives the container's user that pipe; buildah keeps it root's, so this makes one.
my @nginx = (qw(bash -o pipefail -c), 'nginx "$@" 2>&1 | cat', 'nginx');

my $container = succeed(qw(buildah from --pull-never), $image) =~ s/\n//r;
END { local $?; run(qw(buildah rm), $container) if $container }

my @compose = ((map { ('--volume', s/^\./$ROOT/r) } @{ $service->{volumes} }),
    map { ('--mount', "type=tmpfs,destination=$_") } @{ $service->{tmpfs} });
my @no_powers = map { ('--cap-drop', $_) } @{ $service->{cap_drop} };
my @secret    = map { ('--env', "$_=right-secret") } keys %{ $service->{environment} };

sub inside {
    my ($options, @command) = @_;
    return (qw(buildah run), @$options, $container, '--', @command);
}

sub get { return SignedUrls::Http->new($port)->request($_[0]) }

# The users of the processes that have nginx's titles.
sub nginx_users {
    my @processes = grep { slurp("$_/cmdline") =~ /^nginx: / } glob '/proc/[0-9]*';
    return [sort { $a <=> $b } uniq map { slurp("$_/status") =~ /^Uid:\s+(\d+)/m } @processes];
}

# Starts nginx, checks what it serves and whom it runs as, and returns what it logged.
sub serves {
    my ($name, $users, @options) = @_;
    my $log = $t->dir . "/$name.log";
    my $pid = spawn({ output => $log }, inside([@options, @secret], @nginx, '-g', 'daemon off;'));
    wait_for('nginx to listen', sub {
        die "nginx did not start:\n" . slurp($log) if waitpid($pid, WNOHANG) > 0;
        IO::Socket::INET->new("127.0.0.1:$port");
    });

    my %link = (path => '/hello.txt', expires => time + 600, secret => 'right-secret');
    is_deeply [@{ get(cloudflare(%link)) }{qw(code body)}], [200, $hello], "$name: a signed link is served";
    is get('/hello.txt')->{code},                                403, "$name: no signature is refused";
    is get(cloudflare(%link, secret => 'wrong-secret'))->{code}, 403, "$name: another secret is refused";
    is get(cloudflare(%link, expires => time - 600))->{code},    403, "$name: an expired link is refused";
    my $signed = succeed(inside([@options, @secret], qw(signed-urls sign --config /etc/nginx/policy.yaml /hello.txt)));
    is get($signed =~ s/\n//r)->{body}, $hello, "$name: the command's link is served";
    is_deeply nginx_users(), $users, "$name: nginx runs as @$users";

    kill QUIT => map {m{(\d+)/cmdline}} grep { slurp($_) =~ /^nginx: master/ } glob '/proc/[0-9]*/cmdline';
    wait_for('nginx to stop', sub { waitpid($pid, WNOHANG) > 0 });
    is $?, 0, "$name: nginx stops cleanly";
    unlike slurp($log), qr/\[(?:alert|crit|emerg)\]|panicked/, "$name: the log has no alert";
    return slurp($log);
}

is run(inside([], qw(sh -c), 'test -e /src/Cargo.toml || command -v cargo || command -v cc'))->{exit}, 127, 'the image has no source and no compiler';

$t->write('site.conf' => "server { listen $port; root /srv/files; signed_urls_config policy.yaml; }");
serves('its own nginx.conf', [0, 101], '--volume', $t->dir . '/site.conf:/etc/nginx/conf.d/site.conf:ro',
    map { ('--volume', s/^\./$ROOT/r) } grep { !/nginx\.conf/ } @{ $service->{volumes} });

my $log = serves('compose', [101], @compose, @no_powers, '--user', $service->{user});
like $log,   qr{"GET /hello.txt" 200 \d+ valid$}m,   'the log shows what was served';
like $log,   qr{"GET /hello.txt" 403 \d+ expired$}m, 'and why a link was refused';
unlike $log, qr/mac=|right-secret/,                  'and holds no link and no secret';
serves('compose as a user with no name', [12345], @compose, @no_powers, qw(--user 12345:12345));
serves('compose as root', [0, 101], @compose);

my $unset = run(inside([@compose, '--user', $service->{user}], @nginx, '-t'));
like "$unset->{exit} $unset->{out}", qr/^1 .*URL_SECRET/s, 'without the secret, nginx refuses to start and names the variable';
done_testing;
