package Checkout;

# A copy of the scripts, with a dist/ and a PATH of its own. nginx, cargo and apt-get are stand-ins there until a test
# replaces them, and NGINX_DOWNLOAD_URL is on loopback.

use strict;
use warnings;

use Carp qw(croak);
use Exporter qw(import);
use File::Basename qw(dirname);
use File::Path qw(make_path);
use File::Temp qw(tempdir);
use Test::More;

use SignedUrls::Nginx;

our @EXPORT = qw($MODULE put source_tree);
our $MODULE = 'ngx_http_signed_urls_module.so';

sub put {
    my ($path, $text) = @_;
    make_path(dirname($path));
    open my $file, '>:raw', $path or croak "$path: $!";
    print {$file} $text;
    close $file or croak "$path: $!";
    chmod 0755, $path if $text =~ /^#!/;
    return $path;
}

# A stand-in for nginx's source. Its configure writes its arguments to the Makefile, one a line.
sub source_tree {
    my ($version, %options) = @_;
    my $tree   = $options{in}     // tempdir(CLEANUP => 1);
    my $macros = $options{macros} // '#define NGINX_VER "nginx/" NGINX_VERSION';
    put("$tree/src/core/nginx.h", qq(#define NGINX_VERSION      "$version"\n$macros\n));
    put("$tree/" . ($options{configure} // 'configure'), <<'END');
objs=objs ssl=
for option; do
    case $option in
    --builddir=*) objs=${option#*=} ;;
    --with-*_ssl_module) ssl='#define NGX_SSL  1' ;;
    --with-unknown) echo "invalid option $option"; exit 1 ;;
    esac
done
mkdir -p "$objs"
echo "$ssl" >"$objs/ngx_auto_config.h"
printf '%s\n' "$@" >"$objs/Makefile"
END
    return $tree;
}

sub new {
    my ($class, %env) = @_;
    my $self = bless { dir => tempdir(CLEANUP => 1), env => \%env }, $class;
    succeed(qw(cp -r), "$ROOT/scripts", "$ROOT/Cargo.toml", $self->{dir});
    put("$self->{dir}/dist/$_", 'old') for $MODULE, 'signed-urls';
    $self->program('apt-get'    => 'exit 1');
    $self->program('dpkg-query' => 'printf installed');
    # Its "module" is the arguments that the tree was configured with.
    $self->program(cargo => <<'END');
mkdir -p target/release
echo "$RUSTFLAGS" >rustflags
case $* in
*signed-urls-cli*) [ ! -e cli-fails ] && echo new >target/release/signed-urls ;;
*) cp "${NGINX_BUILD_DIR:-$NGINX_SOURCE_DIR/objs}/Makefile" target/release/libngx_http_signed_urls_module.so ;;
esac
END
    return $self->nginx;
}

sub dir  { return $_[0]{dir} }
sub dist { return slurp("$_[0]{dir}/dist/" . ($_[1] // $MODULE)) }

sub program {
    my ($self, $name, $script) = @_;
    put("$self->{dir}/bin/$name", "#!/bin/sh\n$script\n");
    return $self;
}

# Options: version (what -v says), arguments and tls (what -V adds), and refusal (what -t fails with).
sub nginx {
    my ($self, %options) = @_;
    my $version = $options{version} // 'nginx version: nginx/1.28.3';
    my $tls     = $options{tls} ? "TLS SNI support enabled\n" : '';
    put("$self->{dir}/says-v", "$version\n");
    put("$self->{dir}/says-V", "$version\n${tls}configure arguments: " . ($options{arguments} // '--with-compat') . "\n");
    put("$self->{dir}/says-t", $options{refusal} // '');
    return $self->program(nginx => qq(cat "$self->{dir}/says\$1" >&2; [ "\$1" != -t ] || [ ! -s "$self->{dir}/says-t" ]));
}

# Runs a command, after any NAME=VALUE, as run() does.
sub command {
    my ($self, @command) = @_;
    my @input = ref $command[0] ? shift @command : ();
    delete local @ENV{ qw(CARGO_TARGET_DIR RUSTFLAGS RUSTC), grep {/^NGINX_/} keys %ENV };
    my %env = (NGINX_DOWNLOAD_URL => 'http://127.0.0.1:1/download', no_proxy => '127.0.0.1', %{ $self->{env} });
    return run(@input, 'env', "PATH=$self->{dir}/bin:$ENV{PATH}", (map {"$_=$env{$_}"} keys %env), @command);
}

# scripts/build, with flags and NAME=VALUE in any order.
sub build {
    my ($self, @words) = @_;
    return $self->command((grep { !/^-/ } @words), "$self->{dir}/scripts/build", grep {/^-/} @words);
}

sub builds {
    my ($self, $words, $name) = @_;
    local $Test::Builder::Level = $Test::Builder::Level + 1;
    my $result = $self->build(@$words);
    ok $result->{exit} == 0 && $result->{err} =~ /^==> built /m && $self->dist ne 'old', $name or diag $result->{err};
    return $result->{err};
}

sub refuses {
    my ($self, $words, $message, $name) = @_;
    local $Test::Builder::Level = $Test::Builder::Level + 1;
    my @before = map { $self->dist($_) } $MODULE, 'signed-urls';
    my $result = $self->build(@$words);
    like $result->{err}, $message, $name;
    ok $result->{exit} && $result->{err} !~ /^==> built /m && eq_array([map { $self->dist($_) } $MODULE, 'signed-urls'], \@before),
        "$name: it fails, and dist/ is as it was";
    return;
}

1;
